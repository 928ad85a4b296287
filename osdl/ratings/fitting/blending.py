"""Choosing a blend's members and weights on validation ratings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from osdl.core.rows import Rows
from osdl.metrics.rating import Errors
from osdl.ratings.baseline import Baseline
from osdl.ratings.fitting.selection import scoring_users
from osdl.ratings.intervals import Intervals
from osdl.ratings.predictors.blend import BlendPredictor
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.user_statistics import UserStatistics

# Every member costs time at each prediction.
MAX_MEMBERS = 5
FOLDS = 5
# Before validation is seen, weights are taken to be equal and to sum to 1, give or take these.
WEIGHT_SPREAD, TOTAL_SPREAD = 0.2, 0.2
_REWEIGHTINGS = 8


@dataclass(frozen=True)
class _Departures:
    """The regression that gives a blend's weights, with an entry for each validation rating.

    `base` is the bias baseline's prediction, and `candidates` has each predictor's difference from it.
    """

    baseline: Baseline
    base: np.ndarray
    candidates: np.ndarray
    truth: np.ndarray

    def where(self, keep: np.ndarray) -> "_Departures":
        return _Departures(self.baseline, self.base[keep], self.candidates[:, keep], self.truth[keep])

    def predictions(self, weights: np.ndarray) -> np.ndarray:
        return self.baseline.clip(self.base + weights @ self.candidates)

    def errors(self, weights: np.ndarray) -> Errors:
        return Errors.of(self.predictions(weights), self.truth)

    def weights(self, metric: str) -> np.ndarray:
        """The candidates' weights: none negative, at most `MAX_MEMBERS` above 0, and no worse than the baseline."""
        kept = np.arange(len(self.candidates))
        while True:
            own = _fit_weights(self.candidates[kept], self.truth - self.base, metric, self.baseline.unit)
            if len(kept) == 1 or (len(kept) <= MAX_MEMBERS and own.min() > 0.02):
                break
            kept = np.delete(kept, own.argmin())
        weights = np.zeros(len(self.candidates))
        weights[kept] = own
        to_beat = getattr(self.errors(0 * weights), metric)
        shares = (share for share in (1, 0.5, 0.25) if getattr(self.errors(share * weights), metric) < to_beat)
        return next(shares, 0) * weights


def _fit_weights(candidates: np.ndarray, goal: np.ndarray, metric: str, unit: float) -> np.ndarray:
    from scipy.optimize import nnls  # slow to import, and only fitting needs it

    count = len(candidates)
    weights, prior = np.full(count, 1 / count), np.eye(count) / WEIGHT_SPREAD**2 + 1 / TOTAL_SPREAD**2
    for step in range(1 + _REWEIGHTINGS * (metric == "mae")):  # least squares first
        errors = np.maximum(np.abs(goal - weights @ candidates), 0.01 * unit)
        weighted = candidates / (errors * errors.mean() if step else np.mean(errors**2))
        factor = np.linalg.cholesky(weighted @ candidates.T + prior)
        weights = nnls(factor.T, np.linalg.solve(factor, weighted @ goal + prior.mean(axis=1)))[0]
    return weights


def _measured(
    predictors: Sequence[RatingPredictor], train: Rows, validation: Rows
) -> tuple[_Departures, Rows, list[UserStatistics]]:
    users = scoring_users(validation, predictors[0].dictionary.settings.seed)
    baseline = predictors[0].baseline
    history, targets = baseline.features.profiled(train).take(users), validation.take(users)
    base, candidates, statistics = baseline.predict(history, targets), [], []
    for predictor in predictors:

        def score(coded: Any, block: slice, predictor: RatingPredictor = predictor) -> tuple[np.ndarray, Any]:
            return predictor.scores(coded, targets.span(block)), coded.statistics

        scores, parts = zip(*predictor.map_users(score, history, targets), strict=True)
        candidates.append(np.concatenate(scores) - base)
        statistics.append(UserStatistics.joined(parts))
    return _Departures(baseline, base, np.array(candidates), targets.values), targets, statistics


def _member_indices(weights: np.ndarray) -> list[int]:
    """The members' indices, heaviest first. A blend that is only the baseline still keeps one, for its dictionary."""
    return [int(index) for index in np.argsort(-weights, kind="stable")[: max(np.count_nonzero(weights), 1)]]


def _blend(
    predictors: Sequence[RatingPredictor],
    weights: np.ndarray,
    measured: _Departures,
    targets: Rows,
    statistics: list[UserStatistics],
) -> BlendPredictor:
    indices = _member_indices(weights)
    intervals = Intervals.calibrate(statistics[indices[0]], targets, measured.predictions(weights), measured.baseline)
    return BlendPredictor(tuple(predictors[index] for index in indices), tuple(weights[indices].tolist()), intervals)


def fit_blend(predictors: Sequence[RatingPredictor], train: Rows, validation: Rows, metric: str) -> BlendPredictor:
    """Blend predictors that all learned from `train`. On `validation`, it is never worse than the bias baseline."""
    measured, targets, statistics = _measured(predictors, train, validation)
    return _blend(predictors, measured.weights(metric), measured, targets, statistics)


@dataclass(frozen=True, kw_only=True)
class BlendChoice:
    """A blend, with its cross-validated `errors`, and whether those beat the best predictor's `single_errors`.

    `places` has each member's index among the candidates.
    """

    predictor: BlendPredictor
    places: list[int]
    weights: list[float]
    errors: Errors
    single_errors: Errors
    wins: bool


def choose_blend(
    predictors: Sequence[RatingPredictor], train: Rows, validation: Rows, metric: str
) -> BlendChoice | None:
    """A blend, cross-validated against the first predictor, which is the best. None if it would have one member."""
    if len(predictors) < 2 or validation.size < 2 * FOLDS:
        return None
    measured, targets, statistics = _measured(predictors, train, validation)
    weights = measured.weights(metric)
    if np.count_nonzero(weights) < 2:
        return None
    folds = np.random.default_rng([predictors[0].dictionary.settings.seed, 5]).permutation(targets.size) % FOLDS
    unseen = np.empty(targets.size)
    for fold in range(FOLDS):
        unseen[folds == fold] = measured.where(folds == fold).predictions(measured.where(folds != fold).weights(metric))
    errors, single = Errors.of(unseen, targets.values), measured.errors(np.eye(len(predictors))[0])
    blend = _blend(predictors, weights, measured, targets, statistics)
    return BlendChoice(
        predictor=blend,
        places=_member_indices(weights),
        weights=list(blend.weights),
        errors=errors,
        single_errors=single,
        wins=getattr(errors, metric) < getattr(single, metric),
    )
