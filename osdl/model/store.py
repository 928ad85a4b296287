"""The users' histories that a model holds. Recording new entries here is cheap, and involves no learning."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.layers import with_layer
from osdl.core.rows import Rows, among, starts_from

# In a backlog, the user of the events that have only a session.
GUESTS = np.iinfo(np.int32).max
# Merging two layers of this many events takes a fraction of a second.
_LARGEST_LAYER = 500_000


@dataclass(frozen=True)
class Backlog:
    """Entries of a few users. `rows` has a row for each of `users`, which rise, so nothing grows with the others."""

    users: np.ndarray
    rows: Histories

    @classmethod
    def of(cls, users: np.ndarray, rows: Histories) -> "Backlog":
        """Without the users whose rows are empty."""
        kept = np.flatnonzero(rows.counts)
        return cls(users, rows) if len(kept) == len(users) else cls(users[kept], rows.take(kept))

    def take(self, users: np.ndarray) -> Histories:
        """As `Rows.take`, for any of a model's users."""
        return self.rows.take(np.where(among(users, self.users), np.searchsorted(self.users, users), -1))

    def with_rows(self, newer: "Backlog") -> "Backlog":
        """With the rows of `newer` in place of the same users' rows. A user whose row is empty is left out."""
        users = np.concatenate([self.users, newer.users])
        kept = np.flatnonzero(np.append(~among(self.users, newer.users), newer.rows.counts > 0))
        kept = kept[np.argsort(users[kept], kind="stable")]
        return Backlog(users[kept], self.rows.followed_by(newer.rows).take(kept))

    def for_all(self, user_count: int) -> Histories:
        """With a row for every user, and without the guests' events."""
        counts, named = np.zeros(user_count, np.int64), slice(0, int(np.searchsorted(self.users, GUESTS)))
        counts[self.users[named]] = self.rows.counts[named]
        return replace(self.rows.span(named), starts=starts_from(counts))

    @cached_property
    def guests(self) -> Histories:
        return self.take(np.array([GUESTS]))

    @cached_property
    def latest_time(self) -> float:
        return -np.inf if self.rows.times is None else float(self.rows.times.max(initial=-np.inf))

    @property
    def layers(self) -> tuple["Backlog", ...]:
        return (self,)

    def with_events(self, newer: "Backlog") -> "Backlog":
        """With more events, at a cost that does not follow the number of those that it has."""
        layers = with_layer(self.layers, newer, lambda layer: layer.rows.size, _joined_events, _LARGEST_LAYER)
        return layers[0] if len(layers) == 1 else _LayeredBacklog(layers)


def _joined_events(older: Backlog, newer: Backlog) -> Backlog:
    return older.with_rows(Backlog(newer.users, older.take(newer.users).with_events(newer.rows)))


class _LayeredBacklog(Backlog):
    """A long backlog of events. `users` and `rows` join its layers, which `take` has no need of."""

    def __init__(self, layers: tuple[Backlog, ...]) -> None:
        vars(self)["_layers"] = layers

    @property
    def layers(self) -> tuple[Backlog, ...]:
        return vars(self)["_layers"]

    @cached_property
    def _whole(self) -> Backlog:
        return reduce(lambda newer, older: _joined_events(older, newer), reversed(self.layers))

    users = property(lambda self: self._whole.users)
    rows = property(lambda self: self._whole.rows)

    def take(self, users: np.ndarray) -> Histories:
        holding = [layer for layer in self.layers if among(users, layer.users).any()] or self.layers[-1:]
        return reduce(Histories.with_events, (layer.take(users) for layer in holding))


@dataclass(frozen=True)
class HeldOut:
    """Pairs that were rated but not learned from, such as a validation or test part. They only keep items off lists.

    `pairs` has a row for each of `users`, with indices in `items`. The model need not know either.
    """

    users: Ids = field(default_factory=Ids)
    items: Ids = field(default_factory=Ids)
    pairs: Rows = field(default_factory=Rows.empty)

    def with_pairs(self, users: Ids, items: Ids, pairs: Rows) -> "HeldOut":
        """With these pairs as well, which are indexed by their own `users` and `items`. Only ids in use are kept."""
        pairs = pairs.where(pairs.items >= 0)
        all_users = self.users.extended(users.texts[pairs.counts.nonzero()].tolist())
        all_items = self.items.extended(items.texts[np.flatnonzero(np.bincount(pairs.items))].tolist())
        joined = Rows.from_entries(
            np.concatenate([self.pairs.users(), all_users.find(users.texts)[pairs.users()]]),
            np.concatenate([self.pairs.items, all_items.find(items.texts)[pairs.items]]),
            np.zeros(self.pairs.size + pairs.size, np.float32),
            len(all_users),
        )
        return HeldOut(all_users, all_items, joined)

    def without_users(self, user_ids: list[str]) -> "HeldOut":
        kept = self.pairs.where(~np.isin(self.pairs.users(), self.users.find(user_ids)))
        return HeldOut().with_pairs(self.users, self.items, kept)

    def of(self, user_ids: list[str], items: Ids) -> Rows:
        """A row for each user, with those of their items that are in `items`, as indices there."""
        rows = self.pairs.take(self.users.find(user_ids))
        distinct, which = np.unique(rows.items, return_inverse=True)
        rows = replace(rows, items=items.find(self.items.texts_at(distinct))[which])
        return rows.where(rows.items >= 0)


@dataclass(frozen=True, kw_only=True)
class HistoryStore:
    """Every user's ratings or events, with items as indices in `items`.

    Attributes:
        learned: the entries that the parameters have learned from, with a row for each user who had come by then.
        backlog: the entries that have come since. Their users and items may be new, and then follow the others.
        guests: if the events have sessions, the learned ones that have no user, as one row.
        are_ratings: whether a new entry replaces that of the same pair. Events add up.
    """

    users: Ids
    items: Ids
    learned: Histories
    backlog: Backlog | None = None
    held_out: HeldOut = field(default_factory=HeldOut)
    guests: Histories | None = None
    are_ratings: bool = True

    @property
    def backlog_layers(self) -> tuple[Backlog, ...]:
        return self.backlog.layers if self.backlog else ()

    @property
    def backlog_size(self) -> int:
        return sum(layer.rows.size for layer in self.backlog_layers)

    def joined(self, held: Histories, new: Histories) -> Histories:
        return held.merged(new) if self.are_ratings else held.with_events(new)

    def take(self, users: np.ndarray) -> Histories:
        """These users' whole histories. A user of -1, or beyond the last, has an empty one."""
        learned, later = self.learned.take_any(users), self.backlog and self.backlog.take(users)
        return self.joined(learned, later) if later and later.size else learned

    @cached_property
    def whole(self) -> Histories:
        """All users' whole histories."""
        return self.joined(self.learned, self.backlog.for_all(len(self.users))) if self.backlog else self.learned

    @property
    def training_log(self) -> Histories:
        """The learned entries: a row for each user, and then one for each session of guests."""
        return with_guests(self.learned, self.guests)

    def holds(self, user_ids: list[str]) -> np.ndarray:
        """Whether it has anything of each user, if only an id or a held-out pair."""
        return (self.users.find(user_ids) >= 0) | (self.held_out.users.find(user_ids) >= 0)

    def without_any_user(self) -> Self:
        nobody = self.learned.take(np.zeros(0, int))
        return replace(self, users=Ids(), learned=nobody, backlog=None, held_out=HeldOut(), guests=None)


def with_guests(log: Histories, guests: Histories | None) -> Histories:
    """`log`, followed by a row for each session of `guests`."""
    if guests is None or guests.sessions is None or not guests.size:
        return log
    sessions, rows = np.unique(guests.sessions, return_inverse=True)
    return replace(log.followed_by(guests.grouped_by(rows, len(sessions))), **log.row_details)
