"""Ratings or events grouped by user, which is all that a fit keeps of a table."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.ids import Ids


@dataclass(frozen=True, kw_only=True)
class Grouped:
    """`users` and `items` are in the order of `Ids.sorted`.

    Attributes:
        guests: as in `HistoryStore`.
        counts: where events have no times to keep them apart, each user's number of those that are to be predicted.
    """

    users: Ids
    items: Ids
    rows: Histories
    guests: Histories | None
    counts: np.ndarray | None

    @classmethod
    def of(cls, events: Events, target: int) -> Self:
        """`target` is as in `Feedback`."""
        users, items, counts = Ids.sorted(events.user_ids), Ids.sorted(events.item_ids), None
        if not events.are_ratings and (events.times is None or not np.ptp(events.times)):
            is_counted = events.values > 0
            if target and events.kinds is not None:
                is_counted &= (events.kinds >= 0) & (events.kinds < target)
            counts = np.bincount(events.take(is_counted).indexed(users, Ids()).users, minlength=len(users))
        guests = None if events.sessions is None else events.guests(items)
        return cls(users=users, items=items, rows=events.histories(users, items), guests=guests, counts=counts)
