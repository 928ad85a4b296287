"""A caller's rules for lists, in terms of items' indices."""

from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows
from osdl.ranking.kernels.selection import keep_within_caps


@dataclass(frozen=True)
class Rules:
    """A filter, caps and a push towards rare items. By default there are none.

    Attributes:
        allowed: the only items that may be listed, in rising order.
        caps: a row for each item, with the groups that it is in. A value is how many of that group a list may hold.
        novelty: an item's chance is divided by this power of its number of users.
    """

    allowed: np.ndarray | None = None
    caps: Rows | None = None
    novelty: float = 0.0

    @property
    def change_candidates(self) -> bool:
        return self.allowed is not None or self.novelty > 0

    def penalties(self, counts: np.ndarray, items: np.ndarray) -> np.ndarray | int:
        """What to take off the logarithms of the chances of `items`. `counts` has every item's number of users."""
        return self.novelty * np.log1p(counts[items], dtype=np.float32) if self.novelty else 0

    def cut(self, lists: Rows, count: int) -> Rows:
        """Each list's first `count` items, passing over those that would break a cap."""
        count = min(count, lists.size)
        if self.caps is None and count == lists.size:
            return lists
        if self.caps is None:
            return lists.where(lists.positions() < count)
        kept, tallies = np.zeros(lists.size, np.int32), np.zeros(self.caps.items.max(initial=0) + 1, np.int32)
        keep_within_caps(lists.starts, lists.items, self.caps.arrays, count, tallies, kept)
        return lists.where(kept > 0)
