"""Finding items like an item: those that the same users chose, or rated alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osdl.core.rows import Rows, spans, starts_from
from osdl.features.similarity import with_feature_similarity
from osdl.features.table import FeatureTable
from osdl.ratings.baseline import Baseline
from osdl.ratings.predictors.base import Predictor

# A similarity that rests on this many users is halved.
_SHRINKAGE = 5
_BLOCK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class SimilarItems:
    """Finds the nearest items to an item.

    `pairs` has the ratings, or with no predictor the items that each user's events are in favour of.

    It keeps the sums over all pairs, so one that is asked again reads little more than the item's own users.
    """

    pairs: Rows
    predictor: Predictor | None
    embeddings: np.ndarray
    features: FeatureTable | None = None

    def nearest(self, item: int, count: int, least: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Other items with their similarities, nearest first. Each has at least `least` users."""
        users = _users_of(self.pairs, np.flatnonzero(self.pairs.items == item))
        similarities = self._cosines(item)
        if len(users) or not self.predictor:  # a trial's model holds no ratings
            similarities = (2 + similarities) / 3 * self._overlap(item, users)
        if len(users) and self.predictor:
            similarities *= _agreement(self.predictor.baseline, self.pairs, item, users)
        return _nearest(similarities, self._counts, item, count, least, self.features)

    def _cosines(self, item: int) -> np.ndarray:
        if self.predictor:
            directions, _ = self.predictor.dictionary.directions
            return np.clip(directions[:-1] @ directions[item], -1, 1).astype(float)
        return np.clip(self.embeddings @ self.embeddings[item] / (self._lengths * self._lengths[item]), -1, 1)

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.sqrt(np.einsum("ij,ij->i", self.embeddings, self.embeddings)) + 1e-12

    @cached_property
    def _counts(self) -> np.ndarray:
        if self.predictor:
            return self.predictor.baseline.item_counts
        return np.bincount(self.pairs.items, minlength=len(self.embeddings))

    @cached_property
    def _user_weights(self) -> np.ndarray:
        """Lower for heavy users: that someone who chooses everything chose both items says little."""
        return (self.pairs.counts + 1.0) ** -0.5

    @cached_property
    def _item_weights(self) -> np.ndarray:
        totals = np.zeros(len(self.embeddings))
        for block in spans(self.pairs.starts, len(self.pairs), _BLOCK_ENTRIES):
            part = self.pairs.span(block)
            totals += np.bincount(part.items, part.spread(self._user_weights[block]), len(totals))
        return totals

    def _overlap(self, item: int, own_users: np.ndarray) -> np.ndarray:
        """How far each item's users are those of `item`."""
        weights, totals = self._user_weights, self._item_weights
        shared, overlap = np.zeros((2, len(totals)))
        for users, rows in _in_blocks(self.pairs, own_users):
            shared += np.bincount(rows.items, minlength=len(totals))
            overlap += np.bincount(rows.items, rows.spread(weights[users]), len(totals))
        # Popular items share users by chance. Only half of that is taken off, or one that all choose has no like.
        by_chance = totals[item] * totals / max(weights[self.pairs.counts > 0].sum(), 1e-9)
        overlap = np.maximum(overlap - by_chance / 2, 0) / np.sqrt(max(totals[item], 1e-9) * np.maximum(totals, 1e-9))
        return overlap * shared / (shared + _SHRINKAGE)


def _nearest(
    similarities: np.ndarray, counts: np.ndarray, item: int, count: int, least: int, features: FeatureTable | None
) -> tuple[np.ndarray, np.ndarray]:
    similarities = with_feature_similarity(similarities * (counts / (counts + _SHRINKAGE)), features, counts, item)
    allowed = counts >= least
    allowed[item] = False
    items = np.flatnonzero(allowed)
    items = items[np.lexsort((-counts[items], -similarities[items]))[:count]]
    return items, similarities[items]


def _users_of(rows: Rows, entries: np.ndarray) -> np.ndarray:
    return np.searchsorted(rows.starts, entries, side="right") - 1


def _in_blocks(rows: Rows, users: np.ndarray) -> Iterator[tuple[np.ndarray, Rows]]:
    for block in spans(starts_from(rows.counts[users]), len(users), _BLOCK_ENTRIES):
        yield users[block], rows.take(users[block])


def _agreement(baseline: Baseline, ratings: Rows, item: int, users: np.ndarray) -> np.ndarray:
    """From 0 to 1: how well its users' ratings of each item agree with those of `item`, beyond the baseline."""
    sums = np.zeros((3, len(baseline.item_counts)))
    for _, rows in _in_blocks(ratings, users):
        errors = (rows.values - baseline.predict(rows, rows)) / baseline.unit
        own = rows.spread(errors[rows.items == item])
        sums += [np.bincount(rows.items, each, sums.shape[1]) for each in (errors * own, errors * errors, own * own)]
    products, squares, own_squares = sums
    return (1 + products / (np.sqrt(squares * own_squares) + _SHRINKAGE)) / 2
