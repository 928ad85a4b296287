"""The lists that a user has today, which a backtest measures beside its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, examples, factorize_ids
from osdl.core.tables.column_names import key
from osdl.core.tables.columns import Names, find_columns, is_frame, picked, warn_of_one_list
from osdl.core.tables.times import seconds_of
from osdl.data.readers import read_features
from osdl.data.readers.sources.given import is_path
from osdl.features.reading import as_pandas

_EVERYONE = ""


@dataclass(frozen=True)
class CurrentLists:
    """The caller's own lists: user, item and time, with the best item first. One with no user is for everyone else."""

    rows: pd.DataFrame

    @classmethod
    def of(cls, source: Any, names: Names) -> "CurrentLists":
        """`names` has the names of the data's own columns, which this table may share."""
        if not (is_path(source) or is_frame(source)):
            raise OsdlError(
                "current must be a table of lists, with the columns user and item, or a function that returns one, "
                f"not a {type(source).__name__}."
            )
        frame = as_pandas(read_features(source) if is_path(source) else source, "current")
        if not len(frame):
            raise OsdlError("current holds no lists. Give a header, and then a row for each item of each list.")
        found = find_columns(frame, "current", [], names, ["user", "item", "time"])
        if "item" not in found:
            columns = ", ".join(map(str, frame.columns[:12]))
            raise OsdlError(f"current has no column of items, and has {columns}. Give it a header that says 'item'.")
        table, ranks = picked(frame, found), [name for name in frame if key(str(name)) == "rank"]
        rows = pd.DataFrame(
            {
                "user": _texts(table["user"]) if "user" in found else _EVERYONE,
                "item": _texts(table["item"]),
                "time": seconds_of(table["time"], "current") if "time" in found else -np.inf,
                "rank": pd.to_numeric(frame[ranks[0]], errors="coerce").to_numpy(float) if ranks else 0,
            }
        )
        for column in ("time", "rank"):
            if (lacking := rows[column].isna()).any():
                raise OsdlError(f"Row {lacking.argmax()} of current has no usable {column}. Fill it in, or drop it.")
        if "user" not in found and rows.duplicated(["time", "item"]).any():
            warn_of_one_list("current")
        return cls(rows.sort_values("rank", kind="stable").drop_duplicates(["user", "time", "item"]))

    @property
    def is_dated(self) -> bool:
        return bool(np.isfinite(self.rows["time"]).all())

    def lists(self, users: Ids, items: Ids, k: int, start: float) -> tuple[np.ndarray, np.ndarray]:
        """Each user's latest list from no later than `start`, as indices in `items`, and whether they have one."""
        rows = self.rows[self.rows["time"] <= start]
        if not len(rows):
            raise OsdlError("current has no list from before the first period. Give earlier lists, or fewer periods.")
        rows = rows[rows["time"] == rows.groupby("user")["time"].transform("max")].groupby("user").head(k)
        owners, ids = factorize_ids(rows["user"])
        lists = np.full((len(ids), k), -1, np.int32)
        lists[owners, rows.groupby("user").cumcount().to_numpy()] = items.locate(rows["item"])
        indices = Ids(ids).find(users.texts)
        indices[indices < 0] = Ids(ids).find([_EVERYONE])[0]
        for role, known, is_matched in (("user", users, indices >= 0), ("item", items, lists >= 0)):
            if is_matched.size and not is_matched.any():
                raise OsdlError(
                    f"No {role} in current ({examples(rows[role].unique().tolist())}) is among those of a period "
                    f"({examples(known.texts.tolist())}). Write the ids alike in both, leading zeros included."
                )
        return lists[indices], indices >= 0


def _texts(ids: pd.Series) -> np.ndarray:
    indices, texts = factorize_ids(ids)
    return np.array([*texts, _EVERYONE], object)[indices]


def list_maker(current: Any, names: Names) -> Callable[[pd.DataFrame, Ids], CurrentLists]:
    """A function that gives the current lists, from the earlier rows and the users. A table is checked at once."""
    if callable(current):
        return lambda before, users: CurrentLists.of(current(before.copy(), users.texts.tolist()), names)
    lists = CurrentLists.of(current, names)
    return lambda before, users: lists
