"""The estimator's facts: adding them to a fitted model, and showing how they were understood."""

from typing import Any, Self

import pandas as pd

from osdl.features.reading import ParsedTable
from osdl.features.table import summary_of
from osdl.model.describing import with_features
from osdl.model.estimator.base import Fitted
from osdl.model.estimator.hints import column_names


class WithFacts(Fitted):
    def add_items(self, items: Any, kinds: dict[str, str] | str | None = None) -> Self:
        """Add new items by their facts, or change the facts of known ones. It takes effect at once, with no training.

        Args:
            items: a frame or a file with an item's id in each row, and any facts. A known item keeps its values in
                the columns that are left out.
            kinds: how to read some columns, as in {"zip": "category"}. A known column keeps its kind by default.

        Returns:
            The model itself.
        """
        return self._add("item", items, kinds)

    def add_users(self, users: Any, kinds: dict[str, str] | str | None = None) -> Self:
        """Add new users by their profiles, or change the profiles of known ones, at once and with no training.

        Args:
            users: a frame or a file with a user's id in each row, and any facts.
            kinds: as in `add_items`.

        Returns:
            The model itself.
        """
        return self._add("user", users, kinds)

    def _add(self, role: str, source: Any, kinds: Any) -> Self:
        with self._changing:
            state = self.state_
            known, held = (state.items, state.item_facts) if role == "item" else (state.users, state.user_facts)
            table = ParsedTable.of(source, kinds, role, known, column_names(state).get(role), held)
            self._state = with_features(state, role, table)
        return self

    @property
    def facts_(self) -> pd.DataFrame:
        """A row for each column of facts: its kind, how many rows have it, its number of features, and an example."""
        state = self.state_
        return summary_of({"item": state.item_facts, "user": state.user_facts})
