"""A caller's rules for lists, in terms of items' indices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osdl.core.rows import Rows, among
from osdl.ranking.kernels.selection import keep_within_caps


@dataclass(frozen=True)
class Pins:
    """Items that have fixed ranks. `items` rise, and no two share a rank."""

    items: np.ndarray
    ranks: np.ndarray

    def ranks_of(self, items: np.ndarray) -> np.ndarray:
        """Each item's rank, which is infinite if it has no pin."""
        return np.where(among(items, self.items), self.ranks.take(self.items.searchsorted(items), mode="clip"), np.inf)


@dataclass(frozen=True)
class Rules:
    """A filter, caps, a push towards rare items, boosts, pins and an offset. By default there are none.

    A list is made `depth` long, goes through `boosted` and `cut`, and is then shown as its `page`.

    Attributes:
        allowed: the only items that may be listed, in rising order.
        caps: a row for each item, with the groups that it is in. A value is how many of that group a list may hold.
        novelty: an item's chance is divided by this power of its number of users.
        boosts: for each item, the factor on its score.
        offset: how many of a list's first items are not shown.
    """

    allowed: np.ndarray | None = None
    caps: Rows | None = None
    novelty: float = 0.0
    boosts: np.ndarray | None = None
    pins: Pins | None = None
    offset: int = 0

    @property
    def change_candidates(self) -> bool:
        return self.allowed is not None or self.novelty > 0

    def penalties(self, counts: np.ndarray, items: np.ndarray) -> np.ndarray | int:
        """What to take off the logarithms of the chances of `items`. `counts` has every item's number of users."""
        return self.novelty * np.log1p(counts[items], dtype=np.float32) if self.novelty else 0

    def boosts_of(self, items: np.ndarray) -> np.ndarray | int:
        return 1 if self.boosts is None else self.boosts[items]

    @cached_property
    def highest_boost(self) -> float:
        return 1.0 if self.boosts is None else float(self.boosts.max())

    def is_pinned(self, items: np.ndarray) -> np.ndarray:
        return np.zeros(len(items), bool) if self.pins is None else among(items, self.pins.items)

    def depth(self, count: int) -> int:
        """How many items decide a page of `count`. Pins of later pages do too, as they count towards the caps."""
        return self.offset + count + (0 if self.pins is None else len(self.pins.items))

    def boosted(self, lists: Rows) -> Rows:
        """The lists in the order of their values times the boosts. Ties keep their order, and the values stay."""
        if self.boosts is None:
            return lists
        return _sorted_by(lists, -self.boosts[lists.items] * lists.values)

    def cut(self, lists: Rows, count: int) -> Rows:
        """Each list's first `count` items, with its pins first, passing over those that would break a cap."""
        count = min(count, lists.size)
        if self.pins is not None:
            lists = _sorted_by(lists, self.pins.ranks_of(lists.items))
        if self.caps is None and count == lists.size:
            return lists
        if self.caps is None:
            return lists.where(lists.positions() < count)
        kept, tallies = np.zeros(lists.size, np.int32), np.zeros(self.caps.items.max(initial=0) + 1, np.int32)
        keep_within_caps(lists.starts, lists.items, self.caps.arrays, count, tallies, kept)
        return lists.where(kept > 0)

    def page(self, lists: Rows, count: int) -> Rows:
        """Of lists from `cut`: the `count` items after the offset, once each pin has its rank or else is last."""
        if self.pins is None and not self.offset:
            return lists
        positions = lists.positions()
        if self.pins is not None:
            ranks = self.pins.ranks_of(lists.items)
            is_pinned = np.isfinite(ranks)
            # For each entry, how many unpinned items go before it. In a tie the pin is first, as it is now.
            ahead = np.where(is_pinned, ranks - 1 - positions, positions - lists.spread(lists.reduce(is_pinned)))
            lists = _sorted_by(lists, ahead)
        return lists.where((positions >= self.offset) & (positions - self.offset < min(count, lists.size)))


def _sorted_by(lists: Rows, keys: np.ndarray) -> Rows:
    return lists.regrouped(lists.starts, np.lexsort((keys, lists.users())))
