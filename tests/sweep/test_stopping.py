import random

import pytest
from sweeps import SPEC

from osdl.evaluation.dataset import load_dataset
from osdl.model.settings import Settings
from osdl.sweep.contest import Contest
from osdl.sweep.grid import expand
from osdl.sweep.journal import Journal
from osdl.sweep.legs import LegRunner
from osdl.sweep.spec import parse_spec
from osdl.sweep.spec_text import parse_yaml
from osdl.sweep.stopping import Standing, checkpoints, survivors


@pytest.fixture(scope="module")
def splits(reference):
    return load_dataset(reference.data).splits


def play(spec, splits, folder, seed=0, legs=None):
    """Run a contest's legs in a random order, as a cluster might, and return it with what it settled."""
    journal, settled, running = Journal(folder), [], []
    runner, chance = LegRunner(splits, spec.correction, spec.seed), random.Random(seed)
    with journal.locked():
        contest = Contest(spec, expand(spec, splits), len(splits.train), journal, settled.append)
        while not contest.is_over and legs != 0:
            running += iter(contest.next_leg, None)
            contest.report(runner.run(running.pop(chance.randrange(len(running)))))
            legs = legs and legs - 1
    return contest, {record.key: (record.state, record.curve, record.metrics) for record in settled}


def test_rungs_follow_the_size_of_the_data():
    def rungs(users, first=None, **options):
        return [point.visits for point in checkpoints(Settings(**options), users, first) if point.is_rung]

    assert rungs(73_421) == [8192, 32768]
    assert rungs(734_210)[0] > 8192
    assert rungs(610, passes=8) == [2440]
    assert rungs(73_421, 1000, batch_size=16) == [992, 4000]
    assert rungs(5) == []


def test_a_slow_starter_outlives_a_better_trial_that_has_levelled_off():
    standings = {"leader": Standing(4.12, 0.02), "slow": Standing(4.22, 0.2), "level": Standing(4.17, 0.005)}
    assert survivors(standings, 3, is_last_rung=False) == {"leader", "slow"}


@pytest.mark.parametrize("size", [3, 4, 6, 8, 12, 24])
def test_a_third_of_even_equal_trials_are_stopped(size):
    kept = survivors({str(key): Standing(4 + key * 1e-5, 0.01) for key in range(size)}, size, is_last_rung=True)
    assert "0" in kept and len(kept) <= size * 2 / 3


def test_neither_order_nor_a_restart_changes_any_decision(splits, tmp_path):
    spec = parse_spec(parse_yaml(SPEC + "early_stopping: {first_rung: 750}"))
    contest, expected = play(spec, splits, tmp_path / "a")
    assert {len(curve) for _, curve, _ in expected.values()} >= {2, 4}
    for seed in range(1, 30):
        contest, found = play(spec, splits, tmp_path / "b", seed, legs=3)
    assert contest.is_over and found == expected


def test_stopping_keeps_each_structures_winner(splits, tmp_path):
    best = []
    for stopping in ("true", "false"):
        contest, _ = play(parse_spec(parse_yaml(f"{SPEC}early_stopping: {stopping}")), splits, tmp_path / stopping)
        ranking = reversed(contest.ranking())
        best.append({contest.settings[record.key].structure: record.metrics["val_rmse"] for record in ranking})
        assert (contest.counts()["stopped"] >= 16 / 3) == (stopping == "true")
    assert best[0] == pytest.approx(best[1], abs=0.002)


def test_a_trial_whose_checkpoint_is_damaged_is_trained_again(splits, tmp_path):
    spec = parse_spec(parse_yaml(SPEC))
    play(spec, splits, tmp_path / "b", legs=5)
    next((tmp_path / "b").rglob("*.npz")).write_bytes(b"")
    assert play(spec, splits, tmp_path / "b")[1] == play(spec, splits, tmp_path / "a")[1]


def test_only_finalists_get_the_learned_correction(splits, tmp_path, monkeypatch):
    monkeypatch.setattr("osdl.model.corrections.learned.MAX_PASSES", 3)
    spec = parse_spec(parse_yaml(SPEC.replace("{beta", "{scheme: [S1_0, learned], beta") + "finalists: 1"))
    contest, settled = play(spec, splits, tmp_path)
    (finalist,) = [record for record in contest.ranking() if record.tried_learned]
    assert finalist.metrics["S1_0/val_rmse"] == min(record.metrics["S1_0/val_rmse"] for record in contest.ranking())
    assert "learned/test_rmse" in settled[finalist.key][2] and len(settled) == 16


def test_scoring_on_a_sample_still_scores_everyone(splits, tmp_path, monkeypatch):
    spec = parse_spec({"structures": [{"tree": {"levels": 3}}], "kappa": 0.25, "correction": "none"})
    whole = play(spec, splits, tmp_path / "a")[0].ranking()[0].metrics
    for module in ("osdl.model.selection", "osdl.sweep.assessment"):
        monkeypatch.setattr(f"{module}.MAX_SCORED_RATINGS", 500)
    sampled = play(spec, splits, tmp_path / "b")[0].ranking()[0].metrics
    assert (
        sampled["test_rmse"] == pytest.approx(whole["test_rmse"])
        and sampled["none/test_rmse"] != whole["none/test_rmse"]
    )
