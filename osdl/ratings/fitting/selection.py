"""Choosing a correction on validation ratings, and calibrating the intervals that go with it."""

from dataclasses import replace

import numpy as np

from osdl.core.rows import Rows
from osdl.metrics.rating import Errors
from osdl.ratings.corrections.neighbours import Correction, best_correction, score_corrections
from osdl.ratings.corrections.terms import CodedUsers, Terms
from osdl.ratings.intervals import Intervals
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid
from osdl.ratings.user_statistics import UserStatistics

# Scoring holds a number for each rating and weighting. More ratings than this would not change the choice.
MAX_SCORED_RATINGS = 600_000


def shuffled_users(validation: Rows, seed: int) -> np.ndarray:
    """The users with validation ratings, shuffled, so that any prefix is a random sample."""
    return np.random.default_rng([seed, 3]).permutation(np.flatnonzero(validation.counts))


def scoring_users(validation: Rows, seed: int) -> np.ndarray:
    """All users with validation ratings or, past the limit, a random sample of them."""
    users = shuffled_users(validation, seed)
    within = np.searchsorted(validation.counts[users].cumsum(), MAX_SCORED_RATINGS, side="right")
    return np.sort(users[: max(int(within), 1)])


def choose_correction(
    predictor: RatingPredictor, grid: CorrectionGrid, validation: Rows, terms: Terms, statistics: UserStatistics
) -> tuple[RatingPredictor, dict[Correction, Errors]]:
    """The predictor with the best fixed-form correction, and the scores of all of them."""
    baseline = predictor.baseline
    scored = score_corrections(grid, terms, validation.values, baseline)
    best = best_correction(scored, grid.metric)
    intervals = Intervals.calibrate(statistics, validation, baseline.clip(best.apply(terms)), baseline)
    return replace(predictor, correction=best, learned=None, intervals=intervals), scored


def weigh_learned(predictor: RatingPredictor, history: Rows, validation: Rows) -> tuple[RatingPredictor, Errors]:
    """Scale the residual correction by least squares, and calibrate the intervals again."""
    assert predictor.learned
    baseline, correction, learned = predictor.baseline, predictor.correction, predictor.learned.with_weight(1.0)

    def parts(users: CodedUsers, block: slice) -> tuple[np.ndarray, np.ndarray, UserStatistics]:
        targets = validation.span(block)
        scores = correction.apply(users.terms(targets, correction.weightings))
        return scores, learned.residuals(users, targets, scores), users.statistics

    score_parts, residual_parts, statistics = zip(*predictor.map_users(parts, history, validation), strict=True)
    scores, residuals = np.concatenate(score_parts), np.concatenate(residual_parts, dtype=np.float64)
    weight = float(np.clip(residuals @ (validation.values - scores) / max(residuals @ residuals, 1e-30), 0, 2))
    predictions = baseline.clip(scores + weight * residuals)
    intervals = Intervals.calibrate(UserStatistics.joined(statistics), validation, predictions, baseline)
    weighed = replace(predictor, learned=learned.with_weight(weight), intervals=intervals)
    return weighed, Errors.of(predictions, validation.values)


def prefers_learned(grid: CorrectionGrid, learned: Errors, fixed_form: Errors) -> bool:
    return grid.schemes == grid.residual_schemes or getattr(learned, grid.metric) < getattr(fixed_form, grid.metric)
