"""What follows what: the items that users chose soon after an item, soon before it, or with it.

These are the sequential rules of Ludewig and Jannach (2018), counted in both directions and between whole baskets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, spans, starts_from
from osdl.core.system.threads import map_blocks
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.graph import NEIGHBOURS, ItemGraph, neighbour_limits
from osdl.ranking.kernels.cooccurrence import link_transitions
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.users import UserBatch

# How many events apart two items may be, and still count as one following the other.
REACH = Setting("reach", lambda items: 10, (1, 200))
_KINDS = ("either", "next", "before", "near")
# An item's transitions are counted on about this many of its events at most.
_MOST_EVENTS = 4000
_BLOCK_ITEMS, _BLOCK_LINKS = 50_000, 200_000


@dataclass(frozen=True)
class Transitions(LinearSignal):
    """An item graph whose links have a weight for each of `_KINDS`."""

    graph: ItemGraph
    weight = 1.0
    settings = (NEIGHBOURS, REACH)

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.has_order

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        return cls(_graph_of(data, np.arange(data.catalogue, dtype=np.int32)))

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        return type(self)(self.graph.with_rows(touched, _graph_of(data, touched), data.catalogue))

    def grown(self, catalogue: int) -> Self:
        return type(self)(self.graph.grown(catalogue))

    @property
    def nearness(self) -> Rows:
        """For each item, those that occur near it in time, in either direction."""
        return self.graph.rows.with_values(self.graph.others[-1])

    def scores_from(self, weighted: Rows) -> Rows:
        return self.graph.reached(weighted)

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        return self.graph.features(_KINDS, users, candidates)

    def to_arrays(self) -> Arrays:
        return self.graph.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        return cls(ItemGraph.from_arrays(arrays, catalogue, len(_KINDS)))


def _baskets(data: TrainingData) -> tuple[Rows, np.ndarray]:
    """Every basket as a row, in order of user and time, and the user of each."""
    log, users = data.log, data.sampled_users
    users = np.arange(len(log)) if users is None else users

    def in_order(block: slice) -> tuple[np.ndarray, ...]:
        part = log.take(users[block])
        part = part.where(part.values > 0) if data.feedback.is_events else part
        assert part.times is not None
        owners = part.users()
        order = np.lexsort((part.times, owners))
        firsts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(part.times[order], prepend=0) != 0))
        return np.diff(firsts, append=part.size), part.items[order], owners[firsts] + np.int32(block.start)

    blocks = list(spans(starts_from(log.counts[users]), len(users), 200_000)) or [slice(0, 0)]  # all may be forgotten
    sizes, items, owners = map(np.concatenate, zip(*map_blocks(in_order, blocks), strict=True))
    return Rows(starts_from(sizes), items, np.zeros(len(items), np.float32)), owners


def _graph_of(data: TrainingData, sources: np.ndarray) -> ItemGraph:
    (baskets, owners), catalogue, settings = _baskets(data), data.catalogue, data.settings
    by_item = baskets.transposed(catalogue)
    counts = by_item.counts.astype(np.float32)
    limits = neighbour_limits(2 * by_item.counts[sources], settings[NEIGHBOURS])

    def link(block: slice) -> tuple[np.ndarray, ...]:
        limit = limits[block]
        starts, items = np.zeros(len(limit) + 1, np.int64), np.empty(limit.sum(), np.int32)
        weights = np.empty((len(_KINDS), limit.sum()), np.float32)
        scratch = np.zeros((catalogue, 4), np.float32), np.empty(catalogue + 1, np.int32)
        inputs = baskets.arrays, owners, by_item.arrays, counts, sources[block], settings[REACH], _MOST_EVENTS
        link_transitions(*inputs, limit, starts, items, weights, *scratch)
        return np.diff(starts), items[: starts[-1]], weights[:, : starts[-1]]

    parts = zip(*map_blocks(link, spans(starts_from(limits), _BLOCK_ITEMS, _BLOCK_LINKS)), strict=True)
    sizes, items, weights = (np.concatenate(each, axis=-1) for each in parts)
    return ItemGraph(Rows(starts_from(sizes), items, weights[0]), weights[1:])
