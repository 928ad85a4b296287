"""Adaptive search, on a made-up error surface and on real trials."""

import random
from math import log2

import numpy as np
import pytest
from schedulers import scheduler_for

from osdl.data.demo import demo_ratings
from osdl.data.ingest import ingest
from osdl.evaluation.dataset import load_dataset
from osdl.ratings.settings import Settings
from osdl.sweep.journal import Journal
from osdl.sweep.samplers import TrialResult, sampler_for
from osdl.sweep.samplers.adaptive import final_errors
from osdl.sweep.samplers.grid import expand
from osdl.sweep.samplers.space import SearchSpace
from osdl.sweep.spec import parse_spec
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import SegmentRunner

RANGES = {
    "structures": [{"toroid": {"side": 4, "radius": [0, 1]}}, {"tree": {"levels": [2, 3]}}],
    "kappa": {"log": ["2^-14", 2]},
    "rho": {"linear": [0, 1]},
    "batch_size": [8, 16],
}


@pytest.fixture(scope="module")
def splits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adaptive") / "shards"
    ingest(demo_ratings(600, 30), folder)
    return load_dataset(folder).splits


def surface(settings):
    return 1 + 0.01 * (log2(settings.kappa) + 9) ** 2 + (settings.rho - 0.3) ** 2 + 0.1 * (settings.structure.atoms < 7)


def search(spec, splits):
    """Every generation's results. Each is proposed by a new sampler, as after a restart."""
    generations = []
    while proposed := sampler_for(parse_spec(spec), splits).propose(generations):
        errors = map(surface, proposed)
        generations.append(
            [
                TrialResult(settings=settings, error=error, fully_trained=True, curve=((100, error),))
                for settings, error in zip(proposed, errors, strict=True)
            ]
        )
    return generations


def test_it_closes_in_on_the_best_settings_and_the_seed_decides_how(splits):
    spec = RANGES | {"search": {"adaptive": 42}}
    generations = search(spec, splits)
    trials = [result.settings for generation in generations for result in generation]
    assert [len(generation) for generation in generations] == [10, 5, 5, 5, 5, 5, 5, 2]
    assert len(set(trials)) == 42 and all(2**-14 <= each.kappa <= 2 and 0 <= each.rho <= 1 for each in trials)
    first, last = (np.median([surface(each) - 1 for each in part]) for part in (trials[:10], trials[-10:]))
    assert last < first / 3
    assert search(spec, splits) == generations
    assert sampler_for(parse_spec(spec | {"seed": 1}), splits).propose([])[0].kappa != trials[0].kappa


def test_a_space_smaller_than_the_search_is_tried_once_over(splits):
    spec = {"structures": RANGES["structures"], "kappa": [1, 2], "passes": {"linear": [1, 2]}, "search": "adaptive"}
    trials = [result.settings for generation in search(spec, splits) for result in generation]
    assert len(trials) == len(set(trials)) == sampler_for(parse_spec(spec), splits).expected_trials == 16


def test_every_trial_of_an_auto_grid_is_a_point(splits):
    grid = expand(parse_spec({"ridge": [0, 1], "centering": "auto", "rho": "auto", "passes": "auto"}), splits)
    space = SearchSpace(grid, {})
    assert [space.settings_at(space.point_of(settings)) for settings in grid] == grid
    assert space.point_of(Settings(kappa=123)) is None


def test_stopped_and_failed_trials_are_ranked_among_the_finished():
    def result(*errors, trained=False):
        curve = tuple(enumerate(errors))
        return TrialResult(
            settings=Settings(), error=errors[-1] if errors else None, fully_trained=trained, curve=curve
        )

    best, poor, near, far, level, failed = final_errors(
        [
            result(5.2, 5.0, 4.0, trained=True),
            result(5.5, 5.3, 4.3, trained=True),
            result(5.3, 5.1),
            result(6.2, 6.0),
            result(4.8, 4.8),
            result(),
        ]
    )
    assert (best, poor, near, far) == pytest.approx((4.0, 4.3, 4.1, 5.0))
    assert best < level < near and failed > far


def play(spec, splits, folder, workers, segments=-1):
    """Run segments on so many imagined workers, which finish in a random order, and stop after `segments`."""
    journal, running = Journal(folder), []
    runner, chance = SegmentRunner(splits, spec.correction, spec.seed), random.Random(workers)
    with journal.locked():
        scheduler = scheduler_for(spec, splits, journal)
        while not scheduler.is_over and segments:
            while len(running) < workers and scheduler.jobs_due:
                running.append(scheduler.next_job())
            scheduler.report(runner.run(running.pop(chance.randrange(len(running))), JobFiles(journal.files)))
            segments -= 1
    return scheduler.is_over, {key: (record.state, record.curve) for key, record in scheduler.records.items()}


def test_neither_the_number_of_workers_nor_a_kill_changes_the_trials(splits, tmp_path):
    spec = parse_spec(RANGES | {"search": {"adaptive": 16}, "passes": 2, "correction": "none"})
    _, expected = play(spec, splits, tmp_path / "one", workers=1)
    assert len(expected) == 16 and {state for state, _ in expected.values()} >= {"finished", "stopped"}
    is_over, restarts = False, 0
    while not is_over:
        is_over, found = play(spec, splits, tmp_path / "many", workers=5, segments=4)
        restarts += 1
    assert restarts > 3 and found == expected
