"""Finding items like an item: those that the same users rated, and rated alike."""

import numpy as np

from osdl.core.rows import Rows, spans
from osdl.model.predictors.base import Predictor

# A similarity that rests on this many raters is halved.
_SHRINKAGE = 5
_BLOCK_ENTRIES = 2_000_000


def nearest_items(
    predictor: Predictor, ratings: Rows, item: int, count: int, min_ratings: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Other items with their similarities, nearest first."""
    counts = predictor.baseline.item_counts
    directions, _ = predictor.dictionary.directions
    similarities = np.clip(directions[:-1] @ directions[item], -1, 1).astype(float)
    if len(entries := np.flatnonzero(ratings.items == item)):  # a trial's model holds no ratings
        similarities = (2 + similarities) / 3 * _by_raters(predictor, ratings, item, entries)
    similarities *= counts / (counts + _SHRINKAGE)
    allowed = counts >= min_ratings
    allowed[item] = False
    items = np.flatnonzero(allowed)
    items = items[np.lexsort((-counts[items], -similarities[items]))[:count]]
    return items, similarities[items]


def _by_raters(predictor: Predictor, ratings: Rows, item: int, entries: np.ndarray) -> np.ndarray:
    """The overlap of the two items' raters, times how well their ratings agree beyond the baseline."""
    baseline, catalogue = predictor.baseline, len(predictor.baseline.item_counts)
    # That someone who rates everything rated both says little.
    weights = (ratings.counts + 1.0) ** -0.5
    totals = np.zeros(catalogue)
    for block in spans(ratings.starts, len(ratings), _BLOCK_ENTRIES):
        part = ratings.span(block)
        totals += np.bincount(part.items, part.spread(weights[block]), catalogue)

    raters = np.searchsorted(ratings.starts, entries, side="right") - 1
    sums = np.zeros((5, catalogue))
    for block in spans(np.append(0, np.cumsum(ratings.counts[raters])), len(raters), _BLOCK_ENTRIES):
        rows = ratings.take(raters[block])
        errors = (rows.values - baseline.predict(rows, rows)) / baseline.unit
        own = rows.spread(errors[rows.items == item])
        terms = None, rows.spread(weights[raters[block]]), errors * own, errors * errors, own * own
        sums += [np.bincount(rows.items, each, catalogue) for each in terms]
    shared, overlap, products, squares, own_squares = sums
    # Popular items share raters by chance. Only half of that is taken off, or an item that all rate would have no like.
    by_chance = totals[item] * totals / weights[ratings.counts > 0].sum()
    overlap = np.maximum(overlap - by_chance / 2, 0) / np.sqrt(totals[item] * np.maximum(totals, 1e-9))
    agreement = products / (np.sqrt(squares * own_squares) + _SHRINKAGE)
    return overlap * shared / (shared + _SHRINKAGE) * (1 + agreement) / 2
