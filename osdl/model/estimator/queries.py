"""Turning a caller's pairs and users into rows, and saying when some are unknown."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.ids import factorize_ids
from osdl.core.rows import Rows, starts_from
from osdl.model.baseline import falls_back
from osdl.model.frames import Entries, check_frame
from osdl.model.state import State


def _given(history: Any) -> Entries | None:
    return None if history is None else Entries.of(history, "history", allow_empty=True)


@dataclass(frozen=True)
class Pairs:
    """Pairs grouped by user. `order` holds each target's row in the caller's frame."""

    history: Rows
    targets: Rows
    order: np.ndarray

    @classmethod
    def of(cls, state: State, pairs: Any, history: Any) -> "Pairs":
        frame = check_frame(pairs, "pairs", ("user", "item"))
        users, user_ids = factorize_ids(frame["user"])
        rows = state.histories(user_ids, _given(history))
        if len(users) and users.min() < 0:  # a missing user is one more, with no ratings
            rows = Rows(np.append(rows.starts, rows.size), rows.items, rows.values)
            users = np.where(users < 0, len(user_ids), users)
        order = np.argsort(users, kind="stable")
        starts = starts_from(np.bincount(users, minlength=len(rows)))
        return cls(
            rows,
            Rows(starts, state.items.locate(frame["item"])[order], np.zeros(len(order), np.float32)),
            order,
        )

    def in_row_order(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def fallbacks(self) -> np.ndarray:
        return self.in_row_order(falls_back(self.history, self.targets))

    def warn_of_fallbacks(self) -> None:
        if count := np.count_nonzero(falls_back(self.history, self.targets)):
            warnings.warn(
                f"{count:,} of {len(self.order):,} rows have a user or an item that the model does not know, and "
                "got a baseline prediction. `model.fallbacks(pairs)`, or the command's `fallback` column, tells which.",
                FallbackWarning,
                stacklevel=3,
            )


def users_to_recommend_for(state: State, users: Any, history: Any) -> tuple[list[str], Rows]:
    """Distinct user ids with their ratings. By default, the users of `history`, or else all that are held."""
    given = _given(history)
    if users is None:
        user_ids = given.user_ids if given else list(state.users.texts)
    else:
        if isinstance(users, pd.DataFrame):
            users = check_frame(users, "users", ("user",))["user"]
        places, user_ids = factorize_ids(
            [users] if isinstance(users, str) or not isinstance(users, Iterable) else users
        )
        if len(places) and places.min() < 0:
            raise OsdlError(f"Entry {places.argmin()} of users is empty. Fill it in, or drop it.")
    rows = state.histories(user_ids, given)
    if len(unknown := np.flatnonzero(rows.counts == 0)):
        examples = ", ".join(repr(user_ids[place]) for place in unknown[:5])
        warnings.warn(
            f"{len(unknown):,} of {len(rows):,} users ({examples}{', …' * (len(unknown) > 5)}) have no ratings that "
            "the model knows, and got the items that are best on average.",
            FallbackWarning,
            stacklevel=4,
        )
    return user_ids, rows
