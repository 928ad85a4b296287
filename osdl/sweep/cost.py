"""How much work a search holds: for the progress bar, and for a dry run's estimate."""

import time
from dataclasses import replace

import numpy as np

from osdl.evaluation.dataset import Splits
from osdl.model.corrections.learned import learning_passes
from osdl.model.dictionary import Dictionary, train
from osdl.model.predictors.rating import RatingPredictor
from osdl.model.selection import shuffled_users
from osdl.model.settings import Settings
from osdl.sweep.pruning import ScoringPoint, scoring_points
from osdl.sweep.spec import Spec
from osdl.sweep.worker.scoring import SAMPLE_USERS

# Typical of grids on Jester: the share of trials that pass a rung.
PASSING_SHARE = 0.3
# Starting Ray and MLflow and registering the winner; and their cost for each trial.
FIXED_SECONDS, SECONDS_PER_TRIAL = 25.0, 0.07
# A pass of the learned correction, in coding passes of a 100-atom dictionary.
LEARNED_PASS_COST = 1.2
_PROBE_USERS = 512


def expected_codings(plan: list[ScoringPoint], reached: int, users: int, *, stopping: bool) -> float:
    """How many users a trial has yet to code, on average, once it has passed `reached` scoring points."""
    visits, chance, total = plan[reached - 1].visits if reached else 0, 1.0, 0.0
    for point in plan[reached:]:
        total += chance * (point.visits - visits + min(point.sample * SAMPLE_USERS or users, users))
        visits, chance = point.visits, chance * (PASSING_SHARE if stopping and point.is_rung else 1)
    return total


def learned_codings(splits: Splits) -> float:
    return LEARNED_PASS_COST * learning_passes(splits.train) * len(splits.train)


def relative_cost(settings: Settings) -> float:
    """Of coding one user, with 100 atoms as 1."""
    return 0.1 + 0.009 * settings.structure.atoms


def _seconds_per_user(settings: Settings, splits: Splits) -> float:
    """Timed on a few users, half in training and half in prediction."""
    users = shuffled_users(splits.validation, settings.seed)[:_PROBE_USERS]
    rows, targets = splits.train.take(users), splits.validation.take(users)
    timings = []
    for _ in range(2):  # the first also loads the kernels
        began = time.perf_counter()
        dictionary = train(Dictionary.initial(replace(settings, passes=1), len(splits.items)), rows, splits.baseline)
        RatingPredictor(splits.baseline, dictionary).survey(rows, [targets], [("S1", 1.0 + step) for step in range(76)])
        timings.append(time.perf_counter() - began)
    return min(timings) / (2 * len(users))


def estimate_seconds(spec: Spec, trials: list[Settings], splits: Splits, cores: int) -> float:
    users, stopping = int(np.count_nonzero(splits.train.counts)), spec.early_stopping
    speeds: dict[tuple[int, bool], float] = {}
    work = 0.0
    for settings in trials:
        if (kind := (settings.structure.atoms, settings.ridge > 0)) not in speeds:
            speeds[kind] = _seconds_per_user(settings, splits)
        plan = scoring_points(settings, users, spec.first_rung)
        work += speeds[kind] * expected_codings(plan, 0, users, stopping=stopping is not None)
    seconds = FIXED_SECONDS + (work + SECONDS_PER_TRIAL * len(trials)) / min(cores, len(trials))
    if "learned" in spec.correction.schemes:
        seconds += -(-min(spec.finalists, len(trials)) // cores) * learned_codings(splits) * max(speeds.values())
    return seconds
