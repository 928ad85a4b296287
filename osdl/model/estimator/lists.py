"""The estimator's lists: recommendations, their reasons, and similar items."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import FallbackWarning
from osdl.core.ids import Ids
from osdl.core.query import RULE_OPTIONS, Query, takes_options, takes_query_options
from osdl.model.estimator.base import Fitted
from osdl.model.inputs.pairs import Pairs
from osdl.model.recommending import list_request
from osdl.model.similar import nearest_items, similar_items_of
from osdl.model.state import State
from osdl.ranking.lists.top_items import TopItems, top_items


class Lists(Fitted):
    @takes_query_options
    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        history: Any = None,
        candidates: Any = None,
        exclude: Any = None,
        rank_by: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Each user's best items.

        Args:
            users: one id, several, or a frame with a user column. By default, the users of `history`, or else
                those of `candidates`, or else all that the model holds.
            n: how many items each user gets, if there are that many.
            history: a frame like the one that the model was fitted on. A user who appears in it is ranked from those
                rows alone, and only those rows count as already had. With no times, they are in the order of the rows.
            candidates: the only items that may be listed. Give item ids, which hold for every user, or a frame
                with user and item. Items that the model does not know are left out, with a warning.
            exclude: items to keep off the lists, in the same forms as `candidates`.
            rank_by: "relevance" puts first what the user is likely to choose and to like. It needs a model with a
                ranker, and is then the default. "rating" puts the highest predicted rating first.

        Returns:
            A frame with a row for each recommendation.

            user: the user's id.
            item: the item's id.
            score: the predicted rating, whatever the order of the list. For events, the item's share of the chance
                that the user's next choice has among the likeliest items, which falls down the list.
            rank: the position on the user's list, from 1.
        """
        state = self.state_
        asked, request = list_request(state, Query(users, n, history, candidates, exclude, rank_by, **options))
        return _recommendations(state, asked, TopItems.joined(top_items(request)))

    @takes_query_options
    def recommend_in_batches(
        self,
        users: Any = None,
        n: int = 10,
        history: Any = None,
        candidates: Any = None,
        exclude: Any = None,
        rank_by: str | None = None,
        **options: Any,
    ) -> Iterator[pd.DataFrame]:
        """The same rows as `recommend`, a block of users at a time, so that they need not all fit in memory.

        Args:
            users: as in `recommend`.
            n: as in `recommend`.
            history: as in `recommend`.
            candidates: as in `recommend`.
            exclude: as in `recommend`.
            rank_by: as in `recommend`.

        Returns:
            An iterator of frames with user, item, score and rank. No user is split between two frames.
        """
        state = self.state_
        asked, request = list_request(state, Query(users, n, history, candidates, exclude, rank_by, **options))
        return (_recommendations(state, asked, block) for block in top_items(request))

    def explain(self, user: Any, item: Any, history: Any = None) -> pd.DataFrame:
        """What each of a user's ratings or items adds to one prediction, and to the item's place on their list.

        Args:
            user: the user's id.
            item: the id of the item to explain.
            history: a frame of ratings or events, which replaces what the model holds of this user.

        Returns:
            A frame with a row for each of the user's ratings, largest contribution first. Then come "(baseline)",
            "(learned)" if that correction is in use, and "(remainder)", which is clipping and rounding. For events,
            there is a row for each of the user's items, by relevance, and then "(baseline)".

            item: the rated item's id, or the name of a part.
            contribution: what it adds to the predicted rating. The column sums to the prediction. For events
                it is the same as `relevance`.
            relevance: only for a model with a ranker. The share of the item's relevance to this user that comes
                from this rating; the largest shares put the item on the list. The share of "(baseline)" is the
                item's popularity, and what the user's features add. A negative share speaks against the item.
        """
        state = self.state_
        pair = Pairs.of_standard(state, pd.DataFrame({"user": [user], "item": [item]}), history)
        if state.predictor:
            pair.warn_of_fallbacks()
        elif pair.fallbacks()[0]:
            note = "The model has no events of this user, or does not know this item, so no history explains it."
            warn(note, FallbackWarning)
        index, own = int(pair.targets.items[0]), state.feedback.pairs(pair.history)
        reasons, popularity = state.ranker.explain(pair.history, index) if state.ranker else (np.zeros(0), 0.0)
        shares, named = (
            state.predictor.explain(own, index) if state.predictor else (reasons, {"(baseline)": popularity})
        )
        order = np.argsort(-np.abs(shares), kind="stable")
        items = state.id_column("item", state.items, own.items[order])
        columns = {"item": [*items.tolist(), *named], "contribution": [*shares[order], *named.values()]}
        if state.ranker:
            columns["relevance"] = [*reasons[order], *(popularity * (name == "(baseline)") for name in named)]
        return pd.DataFrame(columns)

    @takes_options(RULE_OPTIONS)
    def similar_items(self, item: Any, n: int = 10, min_ratings: int | None = None, **options: Any) -> pd.DataFrame:
        """The items most like an item: those that the same users chose, or rated alike.

        Args:
            item: the item's id.
            n: how many items to list.
            min_ratings: list only items with at least this many ratings, or users. By default there is no limit,
                because an item with few ratings already gets a lower similarity.

        Returns:
            A frame with the most similar item first.

            item: the item's id.
            similarity: at most 1, but for a boost. Near 0, nothing links the two items.
        """
        state = self.state_
        items, similarities = nearest_items(state, similar_items_of(state), item, n, min_ratings, **options)
        return pd.DataFrame({"item": state.id_column("item", state.items, items), "similarity": similarities})


def _recommendations(state: State, user_ids: Ids, top: TopItems) -> pd.DataFrame:
    users, items = state.id_column("user", user_ids, top.users), state.id_column("item", state.items, top.items)
    return pd.DataFrame({"user": users, "item": items, "score": top.scores, "rank": top.ranks}, copy=False)
