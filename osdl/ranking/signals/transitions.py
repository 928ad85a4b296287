"""What follows what: the items that users chose soon after an item, soon before it, or with it.

These are the sequential rules of Ludewig and Jannach (2018), counted in both directions and between whole baskets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.histories import Histories
from osdl.core.rows import Rows, RowsJoiner, spans, starts_from
from osdl.core.system.scratch import GrowingArray
from osdl.core.system.tasks import map_tasks
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.graph import MOST_COUNTED, NEIGHBOURS, ItemGraph, neighbour_limits
from osdl.ranking.kernels.cooccurrence import link_transitions
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.users import UserBatch

# How many events apart two items may be, and still count as one following the other.
REACH = Setting("reach", lambda items: 10, (1, 200))
_KINDS = ("either", "next", "before", "near")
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


def _baskets(log: Histories, feedback: Feedback) -> tuple[Rows, np.ndarray]:
    """Every basket as a row, in order of user and time, and the user of each."""

    def in_order(users: slice) -> tuple[np.ndarray, ...]:
        part = log.span(users)
        part = part.where(part.values > 0) if feedback.is_events else part
        assert part.times is not None
        owners = part.users()
        order = np.lexsort((part.times, owners))
        firsts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(part.times[order], prepend=0) != 0))
        return np.append(firsts, part.size), part.items[order], owners[firsts] + np.int32(users.start)

    baskets, all_owners = RowsJoiner[Rows](), GrowingArray()
    blocks = list(spans(log.starts, len(log), 200_000)) or [slice(0, 0)]  # all users may have been forgotten
    for starts, items, owners in map_tasks(in_order, blocks):
        baskets.add(Rows(starts, items, np.zeros(len(items), np.float32)))
        all_owners.append(owners)
    return baskets.whole(), all_owners.whole()


def _graph_of(data: TrainingData, sources: np.ndarray) -> ItemGraph:
    (baskets, owners), catalogue, reach = _baskets(data.log, data.feedback), data.catalogue, data.settings[REACH]
    by_item = baskets.transposed(catalogue)
    counts = by_item.counts.astype(np.float32)
    limits = neighbour_limits(2 * by_item.counts[sources], data.settings[NEIGHBOURS])

    def link(block: slice) -> ItemGraph:
        limit = limits[block]
        starts, items = np.zeros(len(limit) + 1, np.int64), np.empty(limit.sum(), np.int32)
        weights = np.empty((len(_KINDS), limit.sum()), np.float32)
        scratch = np.zeros((catalogue, 4), np.float32), np.empty(catalogue + 1, np.int32)
        inputs = baskets.arrays, owners, by_item.arrays, counts, sources[block], reach, MOST_COUNTED
        link_transitions(*inputs, limit, starts, items, weights, *scratch)
        return ItemGraph(Rows(starts, items[: starts[-1]], weights[0, : starts[-1]]), weights[1:, : starts[-1]])

    return ItemGraph.joined(map_tasks(link, spans(starts_from(limits), _BLOCK_ITEMS, _BLOCK_LINKS)))
