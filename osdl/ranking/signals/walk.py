"""A random walk from a history's items, through their other users, to those users' items.

It is RP3β (Paudel, Christoffel, Newell and Bernstein, 2016), with its counts shrunk. Unlike EASE, it covers all items.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, spans, starts_from
from osdl.core.system.tasks import map_tasks
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.graph import MOST_COUNTED, NEIGHBOURS, ItemGraph, neighbour_limits
from osdl.ranking.kernels.cooccurrence import link_items
from osdl.ranking.kernels.graphs import follow_links
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.users import UserBatch

# How strongly the walk is kept away from popular items.
_DAMPING = 0.4
# Added to counts, so that a step that rests on an event or two weighs little.
_START_SHRINKAGE, _USER_SHRINKAGE, _END_SHRINKAGE = 10, 10, 3
_BLOCK_ITEMS, _BLOCK_LINKS = 50_000, 100_000


@dataclass(frozen=True)
class Walk(LinearSignal):
    """An item graph whose links have two weights: the chance of the walk, and the cosine of the two items' users."""

    graph: ItemGraph

    weight = 0.5
    settings = (NEIGHBOURS,)

    @classmethod
    def graph_of(cls, data: TrainingData, sources: np.ndarray) -> ItemGraph:
        """The graph's rows for these items."""
        return walk_graph(data.positives, data.choosers, sources, data.settings[NEIGHBOURS])

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        return cls(cls.graph_of(data, np.arange(data.catalogue, dtype=np.int32)))

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        return type(self)(self.graph.with_rows(touched, self.graph_of(data, touched), data.catalogue))

    def grown(self, catalogue: int) -> Self:
        return type(self)(self.graph.grown(catalogue))

    def scores_from(self, weighted: Rows) -> Rows:
        return self.graph.reached(weighted)

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        if users.settings.fadings:
            return self.graph.features(("walk", "cosine"), users, candidates)
        targets, links = candidates.rows, (self.graph.rows.arrays, self.graph.others[0])
        sums, slots = np.zeros((targets.size + 1, 4), np.float32), np.zeros(len(self.graph.rows), np.int32)
        follow_links(users.pairs.arrays, *links, users.liked, targets.starts, targets.items, sums, slots)
        walk, liked, cosine, cubed_cosine = sums[1:].T
        best = candidates.best(walk)
        return {
            "all": candidates.squashed(walk, best),
            "liked": candidates.squashed(liked, best),
            "cosine": candidates.squashed(cosine),
            "cubed_cosine": candidates.squashed(np.cbrt(cubed_cosine)),
        }

    def to_arrays(self) -> Arrays:
        return self.graph.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        graph = ItemGraph.from_arrays(arrays, catalogue, 2)
        if not np.all(graph.rows.values >= 0):
            raise ValueError("a walk's chances cannot be below 0")
        return cls(graph)


def walk_graph(rows: Rows, by_item: Rows, sources: np.ndarray, most: int, ends: Rows | None = None) -> ItemGraph:
    """A row for each of `sources`, with at most `most` of the items that share any of `rows` with it.

    `by_item` is `rows` transposed. With `ends`, which has the same users, a walk ends at one of its items.
    """
    catalogue, ends = len(by_item), rows if ends is None else ends
    counts = np.maximum(by_item.counts, 1)
    end_counts = counts if ends is rows else np.maximum(ends.item_sums(catalogue), 1)
    dampings = end_counts**-_DAMPING * end_counts / (end_counts + _END_SHRINKAGE)
    item_weights = np.stack([counts**0.5, dampings, 1 / (counts + _START_SHRINKAGE)], axis=1).astype(np.float32)
    user_weights = (1 / (rows.counts + _USER_SHRINKAGE)).astype(np.float32)
    limits, both_ways = neighbour_limits(counts[sources], most), (ends.arrays, by_item.arrays)

    def link(block: slice) -> ItemGraph:
        limit = limits[block]
        starts = np.zeros(len(limit) + 1, np.int64)
        neighbours, weights = np.empty(limit.sum(), np.int32), np.empty((3, limit.sum()), np.float32)
        scratch = np.zeros((catalogue, 2), np.float32), np.empty(catalogue + 1, np.int32)
        inputs = *both_ways, sources[block], user_weights, item_weights
        link_items(*inputs, MOST_COUNTED, limit, starts, neighbours, weights, *scratch)
        weights = weights[:2, : starts[-1]].copy()
        return ItemGraph(Rows(starts, neighbours[: starts[-1]], weights[0]), weights[1:])

    return ItemGraph.joined(map_tasks(link, spans(starts_from(limits), _BLOCK_ITEMS, _BLOCK_LINKS)))
