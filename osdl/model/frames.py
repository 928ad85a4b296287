"""From users' DataFrames to rows of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, factorize_ids
from osdl.core.rows import Rows
from osdl.core.scale import ReadWarning
from osdl.model.columns import Names, standard_frame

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


def _order_in_time(column: pd.Series) -> np.ndarray | None:
    """The rows from the earliest to the latest, with undated ones first. None if the times cannot be told."""
    if column.dtype.kind not in "iufM":
        column = column.astype(object)
        try:
            column = pd.to_numeric(column)
        except (TypeError, ValueError):
            try:  # any other way of writing a date leaves the order of day and month open
                column = pd.to_datetime(column, format="ISO8601", utc=True)
            except (TypeError, ValueError):
                return None
    return column.reset_index(drop=True).sort_values(kind="stable", na_position="first").index.to_numpy()


def _has_repeats(users: np.ndarray, items: np.ndarray) -> bool:
    pairs = np.sort((users.astype(np.int64) << 32) + items)
    return bool(np.any(pairs[1:] == pairs[:-1]))


@dataclass(frozen=True)
class Entries:
    """A frame's ratings, with its ids as places in its own lists of distinct ids."""

    users: np.ndarray
    user_ids: list[str]
    items: np.ndarray
    item_ids: list[str]
    values: np.ndarray
    by_time: bool = False  # whether they were put in order of time, because some pairs are repeated

    @classmethod
    def of(cls, frame: Any, name: str, *, allow_empty: bool = False, names: Names | None = None) -> "Entries":
        """From a frame of any kind."""
        return cls.of_standard(standard_frame(frame, name, RATED, names, ["time"]), name, allow_empty=allow_empty)

    @classmethod
    def of_standard(cls, frame: pd.DataFrame, name: str, *, allow_empty: bool = False) -> "Entries":
        """From what `standard_frame` returns. Rows with an empty rating are skipped."""
        values = rating_values(frame, name)
        rated = ~np.isnan(values)
        if not rated.all():
            frame, values = frame[rated], values[rated]
        if not (len(values) or allow_empty):
            raise OsdlError(f"{name} holds no ratings. Give at least one row with a user, an item and a rating.")
        users, user_ids = factorize_ids(frame["user"])
        items, item_ids = factorize_ids(frame["item"])
        for column, places in (("user", users), ("item", items)):
            if len(places) and places.min() < 0:
                row = np.flatnonzero(rated)[places.argmin()]
                raise OsdlError(f"Row {row} of {name} has no {column}. Fill it in, or drop that row.")
        if len(item_ids) >= MAX_ITEMS:
            raise OsdlError(f"{name} has {len(item_ids):,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest.")
        if "time" in frame and _has_repeats(users, items) and (order := _order_in_time(frame["time"])) is not None:
            return cls(users[order], user_ids, items[order], item_ids, values[order], by_time=True)
        return cls(users, user_ids, items, item_ids, values)

    def describe(self, entry: int, name: str) -> str:
        user, item = self.user_ids[self.users[entry]], self.item_ids[self.items[entry]]
        return f"In {name}, user {user!r} gives item {item!r} the rating {self.values[entry]:g}"

    def own_rows(self) -> Rows:
        """Numbered by `user_ids` and `item_ids`."""
        return Rows.from_entries(self.users, self.items, self.values, len(self.user_ids))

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

    def warn_of_repeats(self, rows: Rows, name: str) -> None:
        """`rows` holds all of these entries' pairs, each once."""
        if repeats := len(self.values) - rows.size:
            kept = "latest rating" if self.by_time else "last row"
            warn(f"Of the rows in {name}, {repeats:,} repeated a user and item. A pair's {kept} counts.", ReadWarning)

    def rows(self, users: Ids, items: Ids) -> Rows:
        """One row for each of `users`, in which an item that is not in `items` is -1. Other users are left out."""
        user_places = users.find(self.user_ids)[self.users]
        item_places, values = items.find(self.item_ids)[self.items], self.values
        if len(values) and user_places.min() < 0:
            known = user_places >= 0
            user_places, item_places, values = user_places[known], item_places[known], values[known]
        return Rows.from_entries(user_places, item_places, values, len(users))
