"""Choosing a correction on validation ratings, and calibrating the intervals that go with it."""

from dataclasses import replace

import numpy as np

from osdl.model.correction import Correction, Errors, cheapest, price
from osdl.model.habits import Habits
from osdl.model.intervals import Intervals
from osdl.model.learned import fit_learned
from osdl.model.predictor import Predictor
from osdl.model.rows import Rows
from osdl.model.settings import CorrectionGrid
from osdl.model.terms import CodedUsers, Terms

# Pricing holds a number for each rating and weighting. More ratings than this would not change the choice.
MAX_PRICED_RATINGS = 600_000


def shuffled_users(validation: Rows, seed: int) -> np.ndarray:
    """Users with validation ratings, in an order of which any start is a random sample."""
    return np.random.default_rng([seed, 3]).permutation(np.flatnonzero(validation.counts))


def pricing_users(validation: Rows, seed: int) -> np.ndarray:
    """All users with validation ratings or, past the limit, a random sample of them."""
    users = shuffled_users(validation, seed)
    within = np.searchsorted(validation.counts[users].cumsum(), MAX_PRICED_RATINGS, side="right")
    return np.sort(users[: max(int(within), 1)])


def choose_correction(
    predictor: Predictor, grid: CorrectionGrid, validation: Rows, terms: Terms, habits: Habits
) -> tuple[Predictor, dict[Correction, Errors]]:
    """The predictor with the best fixed-form correction, and the prices of all of them."""
    baseline = predictor.baseline
    prices = price(grid, terms, validation.values, baseline)
    best = cheapest(prices, grid.metric)
    intervals = Intervals.calibrate(habits, validation, baseline.clip(best.apply(terms)), baseline)
    return Predictor(baseline, predictor.dictionary, best, None, intervals), prices


def with_learned(predictor: Predictor, train: Rows, metric: str) -> Predictor:
    learned = fit_learned(predictor.dictionary, predictor.baseline, predictor.correction, train, metric)
    return replace(predictor, learned=learned)


def weigh_learned(predictor: Predictor, history: Rows, validation: Rows) -> tuple[Predictor, Errors]:
    """Scale the learned amendment by least squares, and calibrate the intervals again."""
    assert predictor.learned
    baseline, correction, learned = (
        predictor.baseline,
        predictor.correction,
        replace(predictor.learned, weight=1.0),
    )

    def parts(users: CodedUsers, block: slice) -> tuple[np.ndarray, np.ndarray, Habits]:
        targets = validation.span(block)
        scores = correction.apply(users.terms(targets, correction.weightings))
        return scores, learned.amendments(users, targets, scores), users.habits

    score_parts, amendment_parts, habits = zip(*predictor.map_users(parts, history, validation), strict=True)
    scores, amendments = np.concatenate(score_parts), np.concatenate(amendment_parts, dtype=np.float64)
    weight = float(np.clip(amendments @ (validation.values - scores) / max(amendments @ amendments, 1e-30), 0, 2))
    predictions = baseline.clip(scores + weight * amendments)
    intervals = Intervals.calibrate(Habits.joined(habits), validation, predictions, baseline)
    weighed = replace(predictor, learned=replace(learned, weight=weight), intervals=intervals)
    return weighed, Errors.of(predictions, validation.values)


def prefers_learned(grid: CorrectionGrid, learned: Errors, fixed_form: Errors) -> bool:
    return grid.schemes == ("learned",) or getattr(learned, grid.metric) < getattr(fixed_form, grid.metric)
