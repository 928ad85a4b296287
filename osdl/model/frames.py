"""From users' DataFrames to rows of numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, factorize_ids
from osdl.core.rows import Rows, pair_keys, starts_from
from osdl.core.tables.columns import Names, standard_frame
from osdl.core.tables.event_weights import event_weights_of
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import TimeForm, has_clock, seconds_and_form
from osdl.model.feedback import log_of

# Squares of ratings, summed, must fit float32.
MAX_RATING = 1e12
# The kernels compare item numbers as float32.
MAX_ITEMS = 2**24
RATED = ("user", "item", "rating")


def rating_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    """The rating column as float32, with NaN where it is empty."""
    column = frame["rating"]
    values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    unusable = ~(np.abs(values) <= MAX_RATING) & column.notna().to_numpy()
    if unusable.any():
        row = int(unusable.argmax())
        raise OsdlError(
            f"Row {row} of {name} has the rating '{column.iloc[row]}'. "
            f"A rating must be a number, no larger than {MAX_RATING:g} in size. Fix or drop that row."
        )
    return values.astype(np.float32)


def _has_repeats(users: np.ndarray, items: np.ndarray) -> bool:
    pairs = np.sort(pair_keys(users, items))
    return bool(np.any(pairs[1:] == pairs[:-1]))


def _numbered(frame: pd.DataFrame, name: str, rows: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray, list[str]]:
    """`rows` is True for those rows of the caller's frame that `frame` still has."""
    users, user_ids = factorize_ids(frame["user"])
    items, item_ids = factorize_ids(frame["item"])
    for column, places in (("user", users), ("item", items)):
        if len(places) and places.min() < 0:
            row = np.flatnonzero(rows)[places.argmin()]
            raise OsdlError(f"Row {row} of {name} has no {column}. Fill it in, or drop that row.")
    if len(item_ids) >= MAX_ITEMS:
        raise OsdlError(f"{name} has {len(item_ids):,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest.")
    return users.astype(np.int32), user_ids, items.astype(np.int32), item_ids


def _is_blank(ids: pd.Series) -> np.ndarray:
    return (ids.isna() if ids.dtype.kind in "iufbM" else ids.isna() | ids.isin([""])).to_numpy()


@dataclass(frozen=True)
class Entries:
    """A frame's ratings or events, with its ids as places in its own lists of distinct ids.

    An event's value is its weight. `times` is NaN where a row has none, and `time_form` says how they were written.
    """

    users: np.ndarray
    user_ids: list[str]
    items: np.ndarray
    item_ids: list[str]
    values: np.ndarray
    by_time: bool = False  # whether they were put in order of time, because some pairs are repeated
    times: np.ndarray | None = None
    time_form: TimeForm | None = None
    is_events: bool = False

    @classmethod
    def of(cls, frame: Any, name: str, *, allow_empty: bool = False, names: Names | None = None) -> "Entries":
        """The ratings of a frame of any kind."""
        return cls.of_standard(standard_frame(frame, name, RATED, names, ["time"]), name, allow_empty=allow_empty)

    @classmethod
    def of_standard(
        cls, frame: pd.DataFrame, name: str, *, allow_empty: bool = False, timed: bool = False, form: Any = None
    ) -> "Entries":
        """The ratings of what `standard_frame` returns. Rows with an empty rating are skipped.

        Times decide which of a pair's ratings counts, and with `timed` they are kept. `form` is their `TimeForm`.
        """
        values = rating_values(frame, name)
        rated, whole = ~np.isnan(values), frame
        if not rated.all():
            frame, values = frame[rated], values[rated]
        if not (len(values) or allow_empty):
            raise OsdlError(f"{name} holds no ratings. Give at least one row with a user, an item and a rating.")
        entries = cls(*_numbered(frame, name, rated), values)
        repeats = "time" in frame and _has_repeats(entries.users, entries.items)
        if not (repeats or (timed and "time" in frame)):
            return entries
        try:
            times, form = seconds_and_form(whole["time"], name, form)
        except OsdlError as fault:  # ratings are of use without their times
            warn(f"The times were ignored. {fault}", ReadWarning)
            return entries
        entries = replace(entries, times=times[rated], time_form=form, by_time=repeats)
        if repeats:
            entries = entries.take(np.argsort(np.nan_to_num(times[rated], nan=-np.inf), kind="stable"))
        return entries if timed else replace(entries, times=None)

    @classmethod
    def of_log(
        cls, frame: pd.DataFrame, name: str, event_weights: Any, *, allow_empty: bool = False, form: Any = None
    ) -> "Entries":
        """The events of what `standard_frame` returns. Rows with no user, as a guest's are, are dropped and counted."""
        weights, has_user = event_weights_of(frame, event_weights, name), ~_is_blank(frame["user"])
        times, form = seconds_and_form(frame["time"], name, form) if "time" in frame else (None, None)
        if dropped := np.count_nonzero(~has_user):
            warn(f"Of the {len(frame):,} rows in {name}, {dropped:,} have no user, and were dropped.", ReadWarning)
            frame, weights, times = frame[has_user], weights[has_user], None if times is None else times[has_user]
        if not (len(weights) or allow_empty):
            raise OsdlError(f"{name} holds no events. Give at least one row with a user and an item.")
        return cls(*_numbered(frame, name, has_user), weights, times=times, time_form=form, is_events=True)

    def take(self, entries: np.ndarray) -> "Entries":
        """By places or by a mask. The lists of ids stay whole."""
        columns = {name: each[entries] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **columns)

    def dated_first(self) -> "Entries":
        """With undated rows before all others, or with no times if none has one."""
        if self.times is None or not (undated := np.isnan(self.times)).any():
            return self
        return replace(self, times=None if undated.all() else np.where(undated, np.nanmin(self.times) - 1, self.times))

    def dated_after(self, now: float, clock: bool) -> "Entries":
        """With a time for every row. Rows with none, or without a `clock` that is needed, follow `now` in order."""
        times = self.dated_first().times
        if times is None:
            order = np.argsort(self.users, kind="stable")
            times = np.empty(len(order))
            times[order] = np.arange(len(order)) - starts_from(np.bincount(self.users))[self.users[order]]
        elif not (clock and len(times)) or has_clock(times):
            return replace(self, times=times)
        return replace(self, times=now + 1 + times - times.min(initial=np.inf))

    def describe(self, entry: int, name: str) -> str:
        user, item = self.user_ids[self.users[entry]], self.item_ids[self.items[entry]]
        return f"In {name}, user {user!r} gives item {item!r} the rating {self.values[entry]:g}"

    def own_rows(self) -> Rows:
        """Numbered by `user_ids` and `item_ids`."""
        return self._rows(len(self.user_ids))

    def _rows(self, count: int) -> Rows:
        if self.is_events:
            return log_of(self.users, self.items, self.values, self.times, count)
        return Rows.from_entries(self.users, self.items, self.values, count, self.times)

    def warn_of_blanks(self, name: str) -> None:
        """Of ids that are blank, or that differ only in the spaces around them, which a table does not show."""
        for role, ids in (("user", self.user_ids), ("item", self.item_ids)):
            odd = [text for text in ids if not text or text != text.strip()]
            seen = {"", *set(ids).difference(odd)} if odd else set()
            for text in odd:
                if (bare := text.strip()) in seen:
                    fault = "differs from another only in spaces, and is kept apart" if bare else "is blank"
                    warn(f"In {name}, the {role} {text!r} {fault}. If that is a slip, fix those rows.", ReadWarning)
                    break
                seen.add(bare)

    def warn_of_unmatched(self, users: Ids, items: Ids, name: str, *, new_items: bool = False) -> None:
        """Of ids that seem to be written otherwise than a model's. Users may always be new."""
        users.match(self.user_ids, f"users in {name}", may_be_new=True)
        items.match(self.item_ids, f"items in {name}", may_be_new=new_items)

    def warn_of_repeats(self, rows: Rows, name: str) -> None:
        """`rows` holds all of these entries' pairs, each once."""
        if not self.is_events and (repeats := len(self.values) - rows.size):
            kept = "latest rating" if self.by_time else "last row"
            warn(f"Of the rows in {name}, {repeats:,} repeated a user and item. A pair's {kept} counts.", ReadWarning)

    def rows(self, users: Ids, items: Ids) -> Rows:
        """One row for each of `users`, in which an item that is not in `items` is -1. Other users are left out."""
        placed = replace(self, users=users.find(self.user_ids)[self.users], items=items.find(self.item_ids)[self.items])
        if len(self.values) and placed.users.min() < 0:
            placed = placed.take(placed.users >= 0)
        return placed._rows(len(users))
