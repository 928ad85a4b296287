"""From users' DataFrames to rows of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, factorize_ids
from osdl.core.rows import Rows

# Squares of ratings, summed, must fit float32.
MAX_RATING = 1e12
# The kernels compare item numbers as float32.
MAX_ITEMS = 2**24


def check_frame(frame: Any, name: str, columns: tuple[str, ...]) -> pd.DataFrame:
    wanted = ", ".join(columns)
    if not isinstance(frame, pd.DataFrame):
        raise OsdlError(
            f"{name} must be a DataFrame with the columns {wanted}, not a {type(frame).__name__}. "
            "osdl.read_ratings makes one from a file, an array or a sparse matrix."
        )
    for column in columns:
        if (found := list(frame.columns).count(column)) != 1:
            raise OsdlError(
                f"{name} has {'more than one' if found else 'no'} column '{column}'. It needs {wanted}, and has "
                f"{', '.join(map(str, frame.columns[:12])) or 'none'}. Rename them, or use osdl.read_ratings."
            )
    return frame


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


@dataclass(frozen=True)
class Entries:
    """A frame's ratings, with its ids as places in its own lists of distinct ids."""

    users: np.ndarray
    user_ids: list[str]
    items: np.ndarray
    item_ids: list[str]
    values: np.ndarray

    @classmethod
    def of(cls, frame: Any, name: str, *, allow_empty: bool = False) -> "Entries":
        """Rows with an empty rating are skipped."""
        values = rating_values(check_frame(frame, name, ("user", "item", "rating")), name)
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
        return cls(users, user_ids, items, item_ids, values)

    def rows(self, users: Ids, items: Ids) -> Rows:
        """One row for each of `users`, in which an item that is not in `items` is -1. Other users are left out."""
        user_places = users.find(self.user_ids)[self.users]
        item_places, values = items.find(self.item_ids)[self.items], self.values
        if len(values) and user_places.min() < 0:
            known = user_places >= 0
            user_places, item_places, values = user_places[known], item_places[known], values[known]
        return Rows.from_entries(user_places, item_places, values, len(users))
