import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from ratings import read_splits, rmse
from sweeps import (
    ONE_WORKER,
    OSDL,
    SPEC,
    TRIALS,
    Runner,
    assert_refused,
    assert_same_sweep,
    mlflow_client,
    osdl_command,
    trial_runs,
)

import osdl
from osdl.cli.output.summary import describe_result
from osdl.data.ingest import write_shards
from osdl.data.shards import read_manifest


def run_model(result, run):
    return osdl.load(f"runs:/{run.info.run_id}/model.npz", tracking_uri=result["tracking_uri"])


def test_every_trial_is_one_whole_run(reference, tmp_path):
    result, (train, validation, test) = reference.result, read_splits(reference.data)
    client, runs = mlflow_client(result["tracking_uri"]), trial_runs(result).values()
    assert (result["trials"], result["failed"]) == (TRIALS, 0)
    assert sum(run.data.tags["osdl.state"] == "stopped" for run in runs) == result["stopped_early"] > 0
    for run in runs:
        params, metrics, finished = run.data.params, run.data.metrics, run.data.tags["osdl.state"] == "finished"
        assert params["data_fingerprint"] == read_manifest(reference.data).fingerprint and params["seed"] == "0"
        assert len(client.get_metric_history(run.info.run_id, "val_rmse_sample")) == (3 if finished else 2)
        assert ("test_rmse" in metrics) == finished
        predictions = run_model(result, run).predict(test, history=train)
        table = pd.read_csv(client.download_artifacts(run.info.run_id, "corrections.csv", str(tmp_path)))
        assert len(table) == 4 * 2 and table.loc[table["val_rmse"].idxmin(), "scheme"] == params["scheme"]
        if finished:
            assert rmse(predictions, test) == pytest.approx(metrics["test_rmse"], abs=1e-5)
        else:
            sampled = test["user"].isin(validation["user"]).to_numpy()
            assert rmse(predictions[sampled], test[sampled]) == pytest.approx(metrics["test_rmse_sample"], abs=1e-5)
    assert result["best"]["val_rmse"] == min(run.data.metrics.get("val_rmse", np.inf) for run in runs)
    with pytest.raises(osdl.OsdlError, match="history="):
        run_model(result, run).predict(test)


def test_the_winner_is_what_fit_gives(reference):
    params, (train, validation, test) = reference.result["best"]["params"], read_splits(reference.data)
    winner = osdl.load("models:/sweep@best", workspace=reference.workspace)
    fitted = osdl.OSDL(
        winner.structure,
        params["kappa"],
        centering=params["centering"],
        passes=4,
        correction=winner.correction,
        beta=[1, 3.4],
    )
    np.testing.assert_array_equal(fitted.fit(train, validation).dictionary_, winner.dictionary_)
    np.testing.assert_allclose(fitted.predict(test), winner.predict(test), atol=1e-4)


def test_the_terminal_shows_results_and_no_noise(reference):
    text = (reference.folder / "stderr").read_text()
    assert all(
        phrase in text for phrase in ("best val RMSE", "bias baseline", "item-mean baseline", "osdl ui", "osdl.load(")
    )
    assert not re.search(r"INFO|WARN|pid=|raylet|Tune|No trial beats", text)
    assert "No trial beats the bias baseline" in describe_result(reference.result | {"beats_bias_baseline": False})


@pytest.fixture(scope="module")
def altered(reference, tmp_path_factory):
    """The reference's sweep with other test ratings. It runs under strace, with an empty home and no settings."""
    folder, frame = tmp_path_factory.mktemp("altered"), pd.read_parquet(reference.data)
    is_test = frame["split"] == "test"
    frame.loc[is_test, "rating"] = np.random.default_rng(0).uniform(-50, 50, is_test.sum())
    write_shards(frame, folder / "shards", name="altered")
    runner = Runner(folder, folder / "shards", SPEC)
    (home := folder / "home").mkdir()
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "MLFLOW_"))}
    strace = ["strace", "-f", "-qq", "--seccomp-bpf", "-e", "trace=bind,connect,sendto", "-o", folder / "trace"]
    command = [*strace * bool(shutil.which("strace")), *OSDL, *runner.arguments(ONE_WORKER)]
    runner.result = json.loads(subprocess.check_output(command, env=plain | {"HOME": str(home)}, timeout=400))
    return runner


def test_test_ratings_steer_nothing(reference, altered):
    result = altered.result
    assert_same_sweep(result, reference.result)
    assert result["best"]["test_rmse"] > 2 * reference.result["best"]["test_rmse"]
    before = trial_runs(reference.result)
    for key, run in trial_runs(result).items():
        np.testing.assert_array_equal(
            run_model(result, run).dictionary_, run_model(reference.result, before[key]).dictionary_
        )


def test_a_finished_sweep_prints_its_result_and_refuses_changes(reference, runner):
    shutil.copytree(reference.workspace, runner.workspace)
    assert runner.finish()["best"] == reference.result["best"] and not runner.legs()
    runner.spec.write_text(SPEC.replace("2^-8", "2^-9"))
    assert_refused(runner.run(), "kappa was [0.00390625", "--name")
    shutil.rmtree(runner.workspace / "sweeps")  # MLflow knows the sweep too
    runner.data = "demo"
    assert_refused(runner.run(), "kappa was [0.00390625", "the data fingerprint was")


def test_a_refit_is_another_version_with_no_score(reference, runner):
    shutil.copytree(reference.workspace, runner.workspace)
    result = runner.finish("--refit")
    client = mlflow_client(result["tracking_uri"])
    best, refit = (osdl.load(f"models:/sweep@{alias}", workspace=runner.workspace) for alias in ("best", "refit"))
    version = client.get_model_version_by_alias("sweep", "refit")
    assert refit.state_.store.whole.size == read_manifest(reference.data).ratings > best.state_.store.whole.size
    assert refit.gamma_ == best.gamma_ and not np.array_equal(refit.dictionary_, best.dictionary_)
    assert not client.get_run(version.run_id).data.metrics and not [tag for tag in version.tags if "test" in tag]


def test_without_jester_the_default_is_the_demo_and_says_so(tmp_path):
    settings = {name: value for name, value in os.environ.items() if name != "OSDL_JESTER_DIR"} | {
        "OSDL_CACHE_DIR": str(tmp_path / "cache")
    }
    planned = osdl_command("sweep", "paper", "--dry-run", "--json", env=settings, cwd=tmp_path)
    plan = json.loads(planned.stdout)
    assert (plan["name"], plan["trials"], plan["configurations"]) == ("demo-paper", 1600, 121_600)
    assert plan["estimated_seconds"] > 0 and "OSDL_JESTER_DIR" in planned.stderr and "synthetic" in planned.stderr
    assert not (tmp_path / "osdl-workspace").exists()
    assert_refused(osdl_command("sweep", "--data", "jester", env=settings, cwd=tmp_path), "OSDL_JESTER_DIR")


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_a_local_sweep_keeps_to_loopback_and_out_of_home(altered):
    addresses = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', (altered.folder / "trace").read_text()))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not list((altered.folder / "home").iterdir())


def test_importing_and_help_load_neither_ray_nor_mlflow():
    script = "import sys, osdl, osdl.cli.main; osdl.OSDL, osdl.load; print({'ray', 'mlflow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    assert "sweep" in osdl_command("--help").stdout
