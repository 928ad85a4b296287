"""The pairs of user and item for which a caller wants predicted ratings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import FallbackWarning
from osdl.core.histories import Histories
from osdl.core.ids import factorize_ids
from osdl.core.rows import Rows, starts_from
from osdl.core.tables.columns import PAIR
from osdl.model.inputs.later import given_history
from osdl.model.state import State
from osdl.ratings.baseline import falls_back


@dataclass(frozen=True)
class Pairs:
    """Each user's history, and the items to predict for them. `order` holds each target's row in the caller's frame."""

    history: Histories
    targets: Rows
    order: np.ndarray
    index: pd.Index

    @classmethod
    def of(cls, state: State, pairs: Any, history: Any) -> "Pairs":
        return cls.of_standard(state, state.schema.frame(pairs, "pairs", PAIR), history)

    @classmethod
    def of_standard(cls, state: State, frame: pd.DataFrame, history: Any) -> "Pairs":
        users, user_ids = factorize_ids(frame["user"])
        rows = state.histories(user_ids, given_history(state, history))
        if len(users) and users.min() < 0:  # a missing user is one more, with no ratings
            rows = rows.grown(len(rows) + 1)
            users = np.where(users < 0, len(user_ids), users)
        order = np.argsort(users, kind="stable")
        starts = starts_from(np.bincount(users, minlength=len(rows)))
        targets = Rows(starts, state.items.locate(frame["item"])[order], np.zeros(len(order), np.float32))
        return cls(rows, targets, order, frame.index)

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
