"""What earlier releases stored must open, whole."""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ratings import read_splits, rmse
from sweeps import ONE_WORKER, Runner, assert_refused, trial_runs

import osdl
from osdl.tracking.workspace import Workspace

VERSIONS = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))


def unpack(version, parent):
    folder = shutil.copytree(version, parent / "stored")
    with tarfile.open(folder / "workspace.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder, json.loads((folder / "expected.json").read_text())


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return unpack(request.param, tmp_path)


@pytest.fixture(scope="module", params=VERSIONS, ids=lambda path: path.name)
def after_resuming(request, tmp_path_factory):
    """The runner, what was expected, the half-done sweep's records, and both sweeps' results when run again."""
    folder, expected = unpack(request.param, tmp_path_factory.mktemp("resumed"))
    runner = Runner(folder, folder / "shards", None)
    begun = [json.loads(path.read_text()) for path in runner.workspace.glob("sweeps/sweep/trials/*.json")]
    return runner, expected, begun, runner.finish(ONE_WORKER), runner.finish("--name", "finished")


def test_models_predict_and_learn_as_they_did(stored):
    folder, expected = stored
    pairs, more = pd.read_csv(folder / "pairs.csv"), pd.read_csv(folder / "more.csv")
    for name, answers in expected["models"].items():
        model = osdl.load(folder / f"{name}.npz")
        np.testing.assert_allclose(model.predict_interval(pairs), answers["bounds"], atol=1e-3)
        np.testing.assert_allclose(model.partial_fit(more).predict(pairs), answers["updated"], atol=1e-2)


def test_shards_and_a_workspace_open_and_its_stopped_sweep_resumes(after_resuming):
    runner, expected, _, resumed, finished = after_resuming
    folder = runner.folder
    assert len(osdl.read_ratings(folder / "shards")) == expected["ratings"]
    test = read_splits(folder / "shards")[2]
    assert finished["best"] == expected["best"]
    winner = osdl.load("models:/finished@best", workspace=runner.workspace)
    assert rmse(winner.predict(test), test) == pytest.approx(expected["best"]["test_rmse"], abs=1e-4)
    assert "synthetic" in osdl.build_report("finished", folder, workspace=runner.workspace).read_text()

    assert resumed["best"]["val_rmse"] == pytest.approx(expected["best"]["val_rmse"], abs=1e-3)
    assert len(runner.legs()) < resumed["legs"] and len(trial_runs(resumed)) == 4


def test_a_half_done_sweep_keeps_its_trials_and_repeats_no_finished_work(after_resuming):
    runner, expected, begun, resumed, finished = after_resuming
    assert begun and resumed["best"]["trial"] == expected["best"]["trial"]
    assert expected["best"]["params"].keys() <= resumed["best"]["params"].keys()
    assert trial_runs(resumed).keys() == trial_runs(finished).keys()
    repeated = {(each.key, int(each.number)) for each in runner.legs()}
    assert repeated and not repeated & {(record["key"], number) for record in begun for number in range(record["legs"])}


def test_a_sweep_of_the_first_release_is_extended_from_what_mlflow_holds(tmp_path):
    folder, expected = unpack(VERSIONS[0], tmp_path)
    runner = Runner(folder, folder / "shards", None)
    runner.spec.write_text(runner.spec.read_text().replace("2^4]", "2^4, 2^8]"))
    result = runner.finish("--name", "finished", "--extend", ONE_WORKER)
    assert len(trial_runs(result)) == 5 and len({each.key for each in runner.legs()}) == 1
    assert result["best"]["run_id"] == expected["best"]["run_id"]
    assert result["best"]["params"].items() >= expected["best"]["params"].items()
    assert result["evaluation"]["rmse"] == pytest.approx(expected["best"]["test_rmse"], abs=1e-4)


LOAD_PYFUNC = """
import json, sys
import mlflow, pandas
mlflow.set_tracking_uri(sys.argv[1])
model = mlflow.pyfunc.load_model("models:/finished@best")
print(json.dumps(model.predict(pandas.read_csv(sys.argv[2])).tolist()))
"""


@pytest.mark.parametrize("first", ["import osdl.tracking.pyfunc\n", ""], ids=["installed code", "its own code"])
def test_a_stored_winner_loads_through_pyfunc(stored, first):
    folder, expected = stored
    Workspace(folder / "workspace").open()  # MLflow's own client needs the paths of its new place
    test = read_splits(folder / "shards")[2]
    test[["user", "item"]].to_csv(folder / "test.csv", index=False)
    arguments = [first + LOAD_PYFUNC, f"sqlite:///{folder}/workspace/mlflow.db", folder / "test.csv"]
    predictions = json.loads(subprocess.check_output([sys.executable, "-c", *arguments], cwd=folder))
    assert rmse(predictions, test) == pytest.approx(expected["best"]["test_rmse"], abs=1e-4)


@pytest.mark.parametrize(
    "file", ["workspace/workspace.json", "workspace/sweeps/sweep/plan.json", "shards/_manifest.json"]
)
def test_a_newer_format_is_refused(tmp_path, file):
    folder, _ = unpack(VERSIONS[-1], tmp_path)
    (folder / file).write_text(json.dumps(json.loads((folder / file).read_text()) | {"format_version": 99}))
    assert_refused(Runner(folder, folder / "shards", None).run(), "version 99, which is newer", "Upgrade osdl")
