"""What follows what: the items that users chose soon after an item, soon before it, or with it.

These are the sequential rules of Ludewig and Jannach (2018), counted in both directions and between whole baskets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, spans, starts_from
from osdl.core.system.threads import map_blocks
from osdl.model.feedback import Feedback
from osdl.ranking.histories import Histories
from osdl.ranking.kernels.signals import link_transitions
from osdl.ranking.listed import Features, Listed
from osdl.ranking.neighbours import Neighbours, rooms_for
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal

_KINDS = ("either", "next", "before", "near")
# An item's transitions are counted on about this many of its events at most.
_MOST_EVENTS = 4000
_BLOCK_ITEMS, _BLOCK_LINKS = 50_000, 200_000


@dataclass(frozen=True)
class Transitions(Signal):
    neighbours: Neighbours
    weight = 1.0

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.has_order

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        return cls(_neighbours_of(observed, np.arange(observed.catalogue, dtype=np.int32)))

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        return type(self)(self.neighbours.with_rows(touched, _neighbours_of(observed, touched), observed.catalogue))

    def grown(self, catalogue: int) -> Self:
        return type(self)(Neighbours(self.neighbours.rows.grown(catalogue), self.neighbours.others))

    def propose(self, inputs: Rows) -> Rows:
        return self.neighbours.reached(inputs)

    def features(self, users: Histories, listed: Listed) -> Features:
        return self.neighbours.features(_KINDS, users, listed)

    def to_arrays(self) -> Arrays:
        return self.neighbours.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        return cls(Neighbours.from_arrays(arrays, catalogue, len(_KINDS)))


def _baskets(observed: Observed) -> tuple[Rows, np.ndarray]:
    """A row for each user's time, in order, with the items chosen then. And the user of each."""
    log, users = observed.log, observed.sampled_users
    users = np.arange(len(log)) if users is None else users

    def in_order(block: slice) -> tuple[np.ndarray, ...]:
        part = log.take(users[block])
        part = part.where(part.values > 0) if observed.feedback.is_events else part
        assert part.times is not None
        owners = part.users()
        order = np.lexsort((part.times, owners))
        firsts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(part.times[order], prepend=0) != 0))
        return np.diff(firsts, append=part.size), part.items[order], owners[firsts] + np.int32(block.start)

    blocks = list(spans(starts_from(log.counts[users]), len(users), 200_000)) or [slice(0, 0)]  # all may be forgotten
    sizes, items, owners = map(np.concatenate, zip(*map_blocks(in_order, blocks), strict=True))
    return Rows(starts_from(sizes), items, np.zeros(len(items), np.float32)), owners


def _neighbours_of(observed: Observed, sources: np.ndarray) -> Neighbours:
    (baskets, owners), catalogue, settings = _baskets(observed), observed.catalogue, observed.settings
    by_item = baskets.transposed(catalogue)
    counts = by_item.counts.astype(np.float32)
    rooms = rooms_for(2 * by_item.counts[sources], settings.neighbours)

    def link(block: slice) -> tuple[np.ndarray, ...]:
        room = rooms[block]
        starts, items = np.zeros(len(room) + 1, np.int64), np.empty(room.sum(), np.int32)
        weights = np.empty((len(_KINDS), room.sum()), np.float32)
        scratch = np.zeros((catalogue, 4), np.float32), np.empty(catalogue + 1, np.int32)
        inputs = baskets.arrays, owners, by_item.arrays, counts, sources[block], settings.reach, _MOST_EVENTS
        link_transitions(*inputs, room, starts, items, weights, *scratch)
        return np.diff(starts), items[: starts[-1]], weights[:, : starts[-1]]

    parts = zip(*map_blocks(link, spans(starts_from(rooms), _BLOCK_ITEMS, _BLOCK_LINKS)), strict=True)
    sizes, items, weights = (np.concatenate(each, axis=-1) for each in parts)
    return Neighbours(Rows(starts_from(sizes), items, weights[0]), weights[1:])
