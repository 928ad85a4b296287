"""Prediction intervals, calibrated on validation ratings.

A linear model gives each prediction its expected absolute error, mostly from how erratic the user is. An
interval is that size times a quantile of validation errors over their sizes. Light, middling and heavy raters
have their own quantiles, and so do rows that fall back to the baseline.
"""

from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.user_statistics import UserStatistics

LEVELS = np.concatenate([np.arange(200) / 200, [0.998, 0.999, 1]])
MIN_RATINGS = 30
MIN_BAND_RATINGS = 300
_BANDS = 3


def _features(statistics: UserStatistics, targets: Rows, predictions: np.ndarray, baseline: Baseline) -> np.ndarray:
    per_user = np.stack([np.ones(len(targets)), statistics.misfit, statistics.spread, (statistics.count + 1.0) ** -0.5])
    score = (predictions - baseline.mean) / baseline.unit
    return np.vstack([np.repeat(per_user, targets.counts, axis=1), score, score * score])


def _quantiles(values: np.ndarray) -> np.ndarray:
    """The quantiles at LEVELS, by the conformal rule, which errs on the wide side for few values."""
    ranks = np.clip(np.ceil(LEVELS * (len(values) + 1)).astype(int), 1, len(values))
    return np.sort(values)[ranks - 1]


@dataclass(frozen=True)
class Intervals:
    """A linear model of error sizes, and quantiles of error / size for each band of rating counts and cold starts."""

    coefficients: np.ndarray
    smallest_size: np.ndarray
    band_edges: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def calibrate(
        cls, statistics: UserStatistics, validation: Rows, predictions: np.ndarray, baseline: Baseline
    ) -> "Intervals | None":
        counts, errors = validation.spread(statistics.count), np.abs(predictions - validation.values)
        warm = (validation.items >= 0) & (counts > 0)
        if np.count_nonzero(warm) < MIN_RATINGS:
            return None
        cold_errors = errors[~warm]
        if len(cold_errors) < MIN_BAND_RATINGS:
            cold_errors = np.abs(validation.values - baseline.mean)
        features = _features(statistics, validation, predictions, baseline)
        if not warm.all():
            features, counts, errors = features[:, warm], counts[warm], errors[warm]
        coefficients = np.linalg.lstsq(features @ features.T, features @ errors)[0]
        smallest = np.array(max(0.2 * errors.mean(), 1e-6 * baseline.unit))
        ratios = errors / np.maximum(coefficients @ features, smallest)
        edges = np.searchsorted(np.bincount(counts).cumsum(), np.arange(1, _BANDS) * len(counts) / _BANDS)
        bands = np.searchsorted(edges, counts)
        by_band = [ratios[bands == band] for band in range(_BANDS)]
        samples = [band if len(band) >= MIN_BAND_RATINGS else ratios for band in by_band]
        return cls(
            coefficients,
            smallest,
            edges,
            np.stack([_quantiles(sample) for sample in (*samples, cold_errors)]),
        )

    def half_widths(
        self, statistics: UserStatistics, targets: Rows, predictions: np.ndarray, baseline: Baseline, level: float
    ) -> np.ndarray:
        factors = np.array([np.interp(level, LEVELS, quantiles) for quantiles in self.quantiles])
        counts = targets.spread(statistics.count)
        sizes = np.maximum(
            self.coefficients @ _features(statistics, targets, predictions, baseline), self.smallest_size
        )
        warm = (targets.items >= 0) & (counts > 0)
        return np.where(warm, sizes * factors[np.searchsorted(self.band_edges, counts)], factors[-1])
