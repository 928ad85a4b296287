"""Incremental updates: each rated item's posterior serves as the prior for its new ratings."""

from dataclasses import dataclass, replace

import numpy as np

from osdl.core.rows import Rows, spans
from osdl.kernels.simd import padded_size
from osdl.ratings.baseline import Baseline
from osdl.ratings.coding import BLOCK_USERS
from osdl.ratings.dictionary import Addition, Dictionary, Replacement
from osdl.ratings.kernels.posterior import TILE, triangle_size
from osdl.ratings.trainers.variational.features import standardised
from osdl.ratings.trainers.variational.model import InferredUsers, Parameters, count_levels, item_means
from osdl.ratings.trainers.variational.posteriors import Posteriors, unpacked

_BLOCK_RATINGS = 20_000
# An item with more ratings is moved too little by one of them to be worth inferring all of its raters.
_MAX_INFERRED_RATERS = 200


def with_new_items(dictionary: Dictionary, items: int) -> Dictionary:
    """A copy grown to `items` items. The new ones get the cold-start row."""
    known, added = Parameters(**dictionary.parameters), items - len(dictionary.matrix)
    grown = replace(
        known,
        item_biases=np.pad(known.item_biases, (0, added), constant_values=known.new_item[0]),
        item_log_counts=np.pad(known.item_log_counts, (0, added)),
        implicit=np.pad(known.implicit, [(0, added), (0, 0)]),
    )
    matrix = np.vstack([dictionary.matrix, np.tile(known.new_item[1:], (added, 1))])
    statistics = {name: x for name, x in dictionary.statistics.items() if name.endswith(("trained_ratings", "_ridges"))}
    return Dictionary(dictionary.settings, matrix, statistics, dictionary.steps, grown.to_arrays())


def updated(dictionary: Dictionary, change: Addition) -> Dictionary:
    items = len(change.after.item_counts)
    dictionary, counts = with_new_items(dictionary, items), change.before.item_counts
    baseline = replace(change.after, item_counts=np.pad(counts, (0, items - len(counts))))
    new = change.new.take(np.flatnonzero(change.new.counts))
    for span in spans(new.starts, BLOCK_USERS, _BLOCK_RATINGS):
        evidence = _Evidence.of(dictionary, baseline, change.affected.span(span), new.span(span))
        before = _typical_precisions(dictionary, baseline.item_counts[evidence.items])
        _move_items(dictionary, evidence.items, before + evidence.precisions, evidence.gradients)
        baseline.item_counts[evidence.items] += evidence.counts
    return dictionary


def with_replaced(dictionary: Dictionary, replacement: Replacement) -> Dictionary:
    """The dictionary after corrected ratings. They change their users' rows, so all those users' items move."""
    dictionary, baseline = with_new_items(dictionary, len(dictionary.matrix)), replacement.after
    counts, everyone = baseline.item_counts, replacement.ratings
    replaced = replacement.new.items[replacement.new.values != replacement.old.values]
    is_inferred = (np.bincount(replaced, minlength=len(counts)) > 0) & (counts <= _MAX_INFERRED_RATERS)
    own = _own_precisions(dictionary, baseline, everyone, everyone.where(is_inferred[everyone.items]))
    indices = is_inferred.cumsum() - 1
    for span in spans(replacement.new.starts, BLOCK_USERS, _BLOCK_RATINGS):
        old, new = (
            _Evidence.of(dictionary, baseline, rows.span(span), rows.span(span))
            for rows in (replacement.old, replacement.new)
        )
        precisions = _typical_precisions(dictionary, counts[new.items] - new.counts) + new.precisions
        precisions[is_inferred[new.items]] = own[indices[new.items[is_inferred[new.items]]]]
        _move_items(dictionary, new.items, precisions, new.gradients - old.gradients)
    return dictionary


@dataclass(frozen=True)
class _Evidence:
    """What some ratings add to each of their items' precision, and to the gradient at its row."""

    items: np.ndarray
    counts: np.ndarray
    precisions: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, dictionary: Dictionary, baseline: Baseline, history: Rows, ratings: Rows) -> "_Evidence":
        """The evidence of `ratings`. Their users are inferred from `history`, which includes them."""
        users, size = InferredUsers(dictionary, baseline, history), dictionary.coder.atoms + 1
        items, indices = np.unique(ratings.items, return_inverse=True)
        by_item = standardised(replace(ratings, items=indices.astype(np.int32)), baseline).transposed(len(items))
        tiles = Posteriors(len(items), size).evidence(by_item, users.rows.to_records())
        width, triangle, noise = tiles.shape[1], triangle_size(size), users.parameters.noise
        sums = tiles.reshape(-1, width, TILE).transpose(0, 2, 1).reshape(-1, width)[: len(items)] / noise
        right_sides = sums[:, width - padded_size(size) :][:, :size] - sums[:, triangle : triangle + size]
        precisions = unpacked(sums[:, :triangle], size)
        gradients = right_sides[:, :, None] - precisions @ item_means(dictionary, items)[:, :, None]
        return cls(items, by_item.counts, precisions, gradients)


def _typical_precisions(dictionary: Dictionary, counts: np.ndarray) -> np.ndarray:
    """The shared posterior precisions of items with so many ratings."""
    known = Parameters(**dictionary.parameters)
    return np.linalg.inv(unpacked(known.covariances, len(known.precision)))[count_levels(counts)]


def _own_precisions(dictionary: Dictionary, baseline: Baseline, everyone: Rows, ratings: Rows) -> np.ndarray:
    """The exact precisions of the items in `ratings`, which has all their ratings. `everyone` has all users'."""
    items, raters = np.unique(ratings.items), np.flatnonzero(ratings.counts)
    precisions = _typical_precisions(dictionary, np.zeros(len(items), int))
    for first in range(0, len(raters), BLOCK_USERS):
        users = raters[first : first + BLOCK_USERS]
        evidence = _Evidence.of(dictionary, baseline, everyone.take(users), ratings.take(users))
        precisions[np.searchsorted(items, evidence.items)] += evidence.precisions
    return precisions


def _move_items(dictionary: Dictionary, items: np.ndarray, precisions: np.ndarray, gradients: np.ndarray) -> None:
    """Take a Newton step on these items' rows, in place."""
    means = item_means(dictionary, items) + np.linalg.solve(precisions, gradients)[:, :, 0]
    dictionary.parameters["item_biases"][items], dictionary.matrix[items] = means[:, 0], means[:, 1:]
