import random

import numpy as np
import pytest
from schedulers import scheduler_for
from sweeps import SPEC

from osdl.evaluation.dataset import load_dataset
from osdl.model.storage import read_state
from osdl.ratings.settings import Settings
from osdl.sweep.journal import Journal
from osdl.sweep.pruning import Standing, scoring_points, survivors
from osdl.sweep.spec import parse_spec
from osdl.sweep.spec.text import parse_yaml
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import SegmentRunner


@pytest.fixture(scope="module")
def splits(reference):
    return load_dataset(reference.data).splits


def play(spec, splits, folder, seed=0, segments=None):
    """Run a scheduler's segments in a random order, as a cluster might, and return it with what it finished."""
    journal, finished, running = Journal(folder), [], []
    runner, chance = SegmentRunner(splits, spec.correction, spec.seed), random.Random(seed)
    with journal.locked():
        scheduler = scheduler_for(spec, splits, journal, lambda _, record: finished.append(record))
        while not scheduler.is_over and segments != 0:
            running += [scheduler.next_job() for _ in range(scheduler.jobs_due)]
            scheduler.report(runner.run(running.pop(chance.randrange(len(running))), JobFiles(journal.files)))
            segments = segments and segments - 1
    return scheduler, {record.key: (record.state, record.curve, record.metrics) for record in finished}


@pytest.fixture(scope="module")
def unbroken(splits, tmp_path_factory):
    """What `play` returns for the reference's spec."""
    return play(parse_spec(parse_yaml(SPEC)), splits, tmp_path_factory.mktemp("unbroken"))


def test_rungs_follow_the_size_of_the_data():
    def rungs(users, first=None, **options):
        return [point.visits for point in scoring_points(Settings(**options), users, first) if point.is_rung]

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
    scheduler, expected = play(spec, splits, tmp_path / "a")
    assert {len(curve) for _, curve, _ in expected.values()} >= {2, 4}
    for seed in range(1, 30):
        scheduler, found = play(spec, splits, tmp_path / "b", seed, segments=3)
    assert scheduler.is_over and found == expected


def test_stopping_keeps_each_structures_winner(splits, unbroken, tmp_path):
    best, exhaustive = [], play(parse_spec(parse_yaml(f"{SPEC}early_stopping: false")), splits, tmp_path)
    for scheduler, _ in (unbroken, exhaustive):
        ranking = reversed(scheduler.ranking())
        best.append({scheduler.settings[record.key].structure: record.metrics["val_rmse"] for record in ranking})
        assert (scheduler.counts()["stopped"] >= 16 / 3) == (scheduler is unbroken[0])
    assert best[0] == pytest.approx(best[1], abs=0.002)


def test_a_trial_whose_checkpoint_is_damaged_is_trained_again(splits, unbroken, tmp_path):
    spec = parse_spec(parse_yaml(SPEC))
    play(spec, splits, tmp_path / "b", segments=5)
    first, *_, last = sorted((tmp_path / "b").rglob("*[0-9].npz"))
    for file in (first, last, last.with_suffix(".model.npz")):
        file.write_bytes(b"")
    assert play(spec, splits, tmp_path / "b")[1] == unbroken[1]


def test_checkpoints_that_are_too_large_to_keep_change_nothing(splits, unbroken, tmp_path, monkeypatch):
    spec = parse_spec(parse_yaml(SPEC))
    monkeypatch.setattr("osdl.sweep.worker.checkpoints.largest_checkpoint", lambda ratings: 0)
    monkeypatch.setattr("osdl.sweep.worker.checkpoints.COMPACT_AT_RUNG", 0)
    scheduler, found = play(spec, splits, tmp_path / "b")
    assert found == unbroken[1] and not list(tmp_path.glob("b/trials/*[0-9].npz"))

    stopped = next(record for record in scheduler.records.values() if record.state == "stopped")
    files = [each.journal.files / stopped.artifact_file for each in (unbroken[0], scheduler)]
    exact, compact = (read_state(file).predictor.dictionary.matrix for file in files)
    assert np.load(files[1])["dictionary"].dtype == np.int8
    assert np.all(np.abs(compact - exact) <= 0.004 * np.abs(exact).max(axis=1, keepdims=True))


def test_only_finalists_get_the_learned_correction(splits, tmp_path, monkeypatch):
    monkeypatch.setattr("osdl.ratings.corrections.learned.MAX_PASSES", 3)
    spec = parse_spec(parse_yaml(SPEC.replace("{beta", "{scheme: [S1_0, learned], beta") + "finalists: 1"))
    scheduler, finished = play(spec, splits, tmp_path)
    (finalist,) = [record for record in scheduler.ranking() if record.tried_learned]
    assert finalist.metrics["S1_0/val_rmse"] == min(record.metrics["S1_0/val_rmse"] for record in scheduler.ranking())
    assert "learned/test_rmse" in finished[finalist.key][2] and len(finished) == 16


def test_scoring_on_a_sample_still_scores_everyone(splits, tmp_path, monkeypatch):
    spec = parse_spec({"structures": [{"tree": {"levels": 3}}], "kappa": 0.25, "correction": "none"})
    whole = play(spec, splits, tmp_path / "a")[0].ranking()[0].metrics
    for module in ("osdl.ratings.fitting.selection", "osdl.sweep.worker.scoring"):
        monkeypatch.setattr(f"{module}.MAX_SCORED_RATINGS", 500)
    sampled = play(spec, splits, tmp_path / "b")[0].ranking()[0].metrics
    assert (
        sampled["test_rmse"] == pytest.approx(whole["test_rmse"])
        and sampled["none/test_rmse"] != whole["none/test_rmse"]
    )
