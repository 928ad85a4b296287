"""Fitting a ranker."""

from osdl.core.rows import Rows
from osdl.model.predictors.base import Predictor
from osdl.model.ranking.ranker import Ranker


def fit_ranker(predictor: Predictor, train: Rows, validation: Rows | None, seed: int = 0) -> Ranker:
    """A ranker for a predictor that learned from `train`. `validation` has a row for each of the same users."""
    baseline = predictor.baseline
    return Ranker(baseline.item_counts, baseline.low + 0.75 * (baseline.high - baseline.low), baseline.unit / 2)
