"""Turning a caller's pairs and users into rows, and saying when some are unknown."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.ids import examples as examples
from osdl.core.ids import factorize_ids
from osdl.core.rows import Rows, starts_from
from osdl.core.tables.columns import PAIR, is_frame
from osdl.model.estimator.hints import frame_for
from osdl.model.estimator.inputs import entries_for
from osdl.model.frames import Entries
from osdl.model.state import State
from osdl.ratings.baseline import falls_back


def given_history(state: State, history: Any) -> Entries | None:
    if history is None:
        return None
    entries = entries_for(state, history, "history", allow_empty=True)
    entries.warn_of_unmatched(state.users, state.items, "history")
    return entries


def distinct_ids(state: State, ids: Any, name: str, role: str) -> list[str]:
    """From one id, a list or column of them, or a frame with a column for `role`."""
    if type(ids) in (str, int):
        return [str(ids)]
    if type(ids) is list and {str, int}.issuperset(map(type, ids)):  # pandas would take longer than a short list's work
        return list(dict.fromkeys(map(str, ids)))
    if is_frame(ids):
        ids = frame_for(state, ids, name, [role])[role]
    places, texts = factorize_ids([ids] if isinstance(ids, str | bytes) or not isinstance(ids, Iterable) else ids)
    if len(places) and places.min() < 0:
        raise OsdlError(f"Entry {places.argmin()} of {name} is empty. Fill it in, or drop it.")
    return texts


@dataclass(frozen=True)
class Pairs:
    """Pairs grouped by user. `order` holds each target's row in the caller's frame."""

    history: Rows
    targets: Rows
    order: np.ndarray
    index: pd.Index

    @classmethod
    def of(cls, state: State, pairs: Any, history: Any) -> "Pairs":
        return cls.of_standard(state, frame_for(state, pairs, "pairs", PAIR), history)

    @classmethod
    def of_standard(cls, state: State, frame: pd.DataFrame, history: Any) -> "Pairs":
        users, user_ids = factorize_ids(frame["user"])
        rows = state.histories(user_ids, given_history(state, history))
        if len(users) and users.min() < 0:  # a missing user is one more, with no ratings
            rows = replace(rows, starts=np.append(rows.starts, rows.size))
            users = np.where(users < 0, len(user_ids), users)
        order = np.argsort(users, kind="stable")
        starts = starts_from(np.bincount(users, minlength=len(rows)))
        return cls(
            rows,
            Rows(starts, state.items.locate(frame["item"])[order], np.zeros(len(order), np.float32)),
            order,
            frame.index,
        )

    def in_row_order(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def fallbacks(self) -> np.ndarray:
        return self.in_row_order(falls_back(self.history, self.targets))

    def warn_of_fallbacks(self) -> None:
        if count := np.count_nonzero(falls_back(self.history, self.targets)):
            warn(
                f"{count:,} of {len(self.order):,} rows have a user or an item that the model does not know, and "
                "got a baseline prediction. `model.fallbacks(pairs)`, or the command's `fallback` column, tells which.",
                FallbackWarning,
            )
