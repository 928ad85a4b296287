"""One sweep with every final stage, run from Python on a data frame by a program that has already imported Ray."""

import json
import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from ratings import read_splits, rmse
from sweeps import mlflow_client, trial_runs

import osdl
from osdl.metrics.bootstrap import paired_differences

PROGRAM = """
import json, sys
import pandas, ray, osdl
spec = {
    "structures": [{"toroid": {"side": 4, "radius": 1}}, {"tree": {"levels": 3}}],
    "trainer": ["online", "variational"], "kappa": [2**-5, 2**-2], "centering": "item", "passes": 4,
    "correction": {"beta": [1, 3.4]}, "blend": True, "ranking": True,
}
frame = pandas.read_csv(sys.argv[1])
print(json.dumps(osdl.run_sweep(spec, frame, name="all", workspace="workspace", fractions=(70, 20, 10), refit=True)))
"""


@pytest.fixture(scope="module")
def sweep(reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("final")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "MLFLOW_"))}
    strace = ["strace", "-f", "-qq", "--seccomp-bpf", "-e", "trace=bind,connect,sendto", "-o", "trace"]
    command = [*strace * bool(shutil.which("strace")), sys.executable, "-c", PROGRAM, reference.folder / "ratings.csv"]
    done = subprocess.run(command, env=plain, cwd=folder, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    (shards,) = folder.glob("workspace/data/frame-*")
    return SimpleNamespace(
        folder=folder,
        result=json.loads(done.stdout),
        stderr=done.stderr,
        shards=shards,
        parts=read_splits(shards),
        winner=osdl.load("models:/all@best", workspace=folder / "workspace"),
    )


def test_the_blend_is_a_run_of_its_own_and_wins_on_validation(sweep):
    result, (train, _, test) = sweep.result, sweep.parts
    blend, runs = result["blend"], {run.info.run_id: run for run in trial_runs(result).values()}
    assert blend["won"] and blend["run_id"] == result["best"]["run_id"] and blend["run_id"] not in runs
    assert blend["val_rmse"] < result["leaderboard"][0]["val_rmse"]
    assert {runs[member["run_id"]].data.params["trainer"] for member in blend["members"]} == {"online", "variational"}
    artifact = osdl.load(f"runs:/{blend['run_id']}/model.npz", tracking_uri=result["tracking_uri"])
    np.testing.assert_allclose(artifact.predict(test, history=train), sweep.winner.predict(test), atol=1e-4)
    assert rmse(sweep.winner.predict(test), test) == pytest.approx(result["best"]["test_rmse"], abs=1e-5)


def test_the_leaders_gaps_are_those_of_their_models_on_the_test_ratings(sweep):
    (train, _, test), leaders = sweep.parts, sweep.result["leaderboard"][:5]
    errors = {}
    for run in (each["run_id"] for each in leaders):
        model = osdl.load(f"runs:/{run}/model.npz", tracking_uri=sweep.result["tracking_uri"])
        errors[run] = model.predict(test, history=train) - test["rating"].to_numpy()
    expected = paired_differences(pd.factorize(test["user"])[0], errors, leaders[0]["run_id"])
    assert leaders[0]["test_gap"] == [0, 0, 0] and len(leaders) == 5
    for each in leaders[1:]:
        (gap, low, high), (_, *ends) = each["test_gap"], expected[each["run_id"]]
        assert gap == pytest.approx(each["test_rmse"] - leaders[0]["test_rmse"], abs=1e-5)
        assert [low, high] == pytest.approx(ends, abs=0.15 * (high - low))


def test_the_winner_learned_from_training_alone_but_recommends_nothing_that_was_rated(sweep):
    rated = pd.concat(sweep.parts)
    assert sweep.winner.state_.store.whole.size == len(sweep.parts[0]) == pytest.approx(0.7 * len(rated), rel=0.02)
    lists = sweep.winner.recommend(rated["user"].unique(), 10)
    assert len(lists) > 5000 and lists.astype(str).merge(rated.astype(str), on=["user", "item"]).empty


def test_the_winners_lists_are_measured_and_logged(sweep):
    evaluation, again = sweep.result["evaluation"], osdl.evaluate(sweep.winner, sweep.shards)
    assert evaluation["ranked_by"] == "relevance" and evaluation["ndcg"] == pytest.approx(again["ndcg"])
    metrics = mlflow_client(sweep.result["tracking_uri"]).get_run(sweep.result["best"]["run_id"]).data.metrics
    assert metrics["test_ndcg"] == evaluation["ndcg"] > metrics["interval/test_ndcg_low"]
    assert metrics["most_liked_baseline/test_ndcg"] == evaluation["baselines"]["most_liked"]["ndcg"]


def test_the_refit_keeps_the_blend_and_the_ranker_and_both_can_learn(sweep):
    refit = osdl.load("models:/all@refit", workspace=sweep.folder / "workspace")
    assert refit.state_.ranker and refit.state_.predictor.weights == sweep.winner.state_.predictor.weights
    assert refit.state_.store.whole.size == sum(map(len, sweep.parts))
    more = sweep.parts[0].head(20).assign(user="newcomer").drop_duplicates("item")
    for model in (refit, osdl.load("models:/all@best", workspace=sweep.folder / "workspace")):
        assert "newcomer" in list(model.partial_fit(more).users_)


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_ray_keeps_to_loopback_although_it_was_imported_first(sweep):
    addresses = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', (sweep.folder / "trace").read_text()))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "Blending the best trials" in sweep.stderr
