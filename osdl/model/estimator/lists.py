"""The estimator's lists: recommendations, their reasons, and similar items."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, id_text
from osdl.model.estimator.base import Fitted
from osdl.model.estimator.queries import Pairs, users_to_recommend_for
from osdl.model.ranking.similar import nearest_items
from osdl.model.ranking.top_items import TopItems, top_items


class Lists(Fitted):
    def recommend(self, users: Any = None, n: int = 10, history: pd.DataFrame | None = None) -> pd.DataFrame:
        """Each user's best `n` unrated items, as a frame with user, item, score and rank (from 1).

        Without `users`, it recommends for the users of `history`, or else all that the model holds.
        """
        user_ids, blocks = self._top_items(users, n, history)
        return self._recommendations(user_ids, TopItems.joined(list(blocks)))

    def recommend_in_batches(
        self, users: Any = None, n: int = 10, history: pd.DataFrame | None = None
    ) -> Iterator[pd.DataFrame]:
        """The same rows as `recommend`, a block of users at a time."""
        user_ids, blocks = self._top_items(users, n, history)
        return (self._recommendations(user_ids, block) for block in blocks)

    def _top_items(self, users: Any, n: int, history: Any) -> tuple[Ids, Iterator[TopItems]]:
        count = whole_number("n", n, 1)
        user_ids, rows = users_to_recommend_for(self.state_, users, history)
        return Ids(user_ids), top_items(self.state_.predictor, rows, count)

    def _recommendations(self, user_ids: Ids, top: TopItems) -> pd.DataFrame:
        columns = {"user": user_ids.column(top.users), "item": self.state_.items.column(top.items)}
        return pd.DataFrame({**columns, "score": top.scores, "rank": top.ranks}, copy=False)

    def explain(self, user: Any, item: Any, history: pd.DataFrame | None = None) -> pd.DataFrame:
        """A frame with item and contribution, whose contributions sum to the prediction.

        The user's own ratings come first, largest effect first. Then come "(baseline)", "(learned)" if that
        correction is in use, and "(remainder)", which is clipping and rounding.
        """
        query = Pairs.of(self.state_, pd.DataFrame({"user": [user], "item": [item]}), history)
        query.warn_of_fallbacks()
        shares, named = self.state_.predictor.explain(query.history, int(query.targets.items[0]))
        order = np.argsort(-np.abs(shares), kind="stable")
        items = self.state_.items.texts[query.history.items[order]]
        return pd.DataFrame({"item": [*items, *named], "contribution": [*shares[order], *named.values()]})

    def similar_items(self, item: Any, n: int = 10) -> pd.DataFrame:
        """A frame with item and similarity: the cosine of the dictionary's rows, highest first."""
        place = int(self.state_.items.locate([item])[0])
        if place < 0:
            examples = ", ".join(map(repr, self.state_.items.texts[:3]))
            raise OsdlError(
                f"The model has no item {id_text(item)!r}. Give one that it was trained on, such as {examples}."
            )
        items, cosines = nearest_items(self.state_.predictor, place, whole_number("n", n, 1))
        return pd.DataFrame({"item": self.state_.items.column(items), "similarity": cosines})
