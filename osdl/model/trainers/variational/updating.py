"""Taking in a few new ratings without training again: each rated item's posterior becomes its prior."""

from dataclasses import replace

import numpy as np

from osdl.core.rows import Rows, spans
from osdl.model.coding import BLOCK_USERS
from osdl.model.dictionary import Change, Dictionary
from osdl.model.kernels.posterior import TILE, triangle_size
from osdl.model.kernels.simd import padded_size
from osdl.model.trainers.variational.features import standardised, transposed
from osdl.model.trainers.variational.model import InferredUsers, Parameters, count_levels, item_means
from osdl.model.trainers.variational.posteriors import Posteriors, unpacked

_BLOCK_RATINGS = 20_000


def with_new_items(dictionary: Dictionary, items: int) -> Dictionary:
    """A copy, in which items that it lacked are typical newcomers."""
    known, added = Parameters(**dictionary.parameters), items - len(dictionary.matrix)
    grown = replace(
        known,
        item_biases=np.pad(known.item_biases, (0, added), constant_values=known.new_item[0]),
        item_log_counts=np.pad(known.item_log_counts, (0, added)),
        implicit=np.pad(known.implicit, [(0, added), (0, 0)]),
    )
    matrix = np.vstack([dictionary.matrix, np.tile(known.new_item[1:], (added, 1))])
    statistics = {"trained_ratings": dictionary.statistics["trained_ratings"]}
    return Dictionary(dictionary.settings, matrix, statistics, dictionary.steps, vars(grown))


def updated(dictionary: Dictionary, change: Change) -> Dictionary:
    items, size = len(change.after.item_counts), dictionary.coder.atoms + 1
    dictionary = with_new_items(dictionary, items)
    known, counts = (
        Parameters(**dictionary.parameters),
        np.pad(change.before.item_counts, (0, items - len(change.before.item_counts))),
    )
    precisions = np.linalg.inv(unpacked(known.covariances, size))
    new = standardised(change.new.take(np.flatnonzero(change.new.counts)), change.after)
    for span in spans(new.starts, BLOCK_USERS, _BLOCK_RATINGS):
        users = InferredUsers(dictionary, replace(change.after, item_counts=counts), change.affected.span(span))
        block = new.span(span)
        rated, places = np.unique(block.items, return_inverse=True)
        by_item = transposed(Rows(block.starts, places.astype(np.int32), block.values), len(rated))
        tiles = Posteriors(len(rated), size).evidence(by_item, users.rows.publish())
        width, triangle = tiles.shape[1], triangle_size(size)
        sums = tiles.reshape(-1, width, TILE).transpose(0, 2, 1).reshape(-1, width)[: len(rated)] / known.noise
        pulls = sums[:, width - padded_size(size) :][:, :size] - sums[:, triangle : triangle + size]
        before = precisions[count_levels(counts[rated])]
        pulls = pulls[:, :, None] + before @ item_means(dictionary, rated)[:, :, None]
        means = np.linalg.solve(before + unpacked(sums[:, :triangle], size), pulls)[:, :, 0]
        known.item_biases[rated], dictionary.matrix[rated] = means[:, 0], means[:, 1:]
        counts[rated] += by_item.counts
    return dictionary
