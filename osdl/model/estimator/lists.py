"""The estimator's lists: recommendations, their reasons, and similar items."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn, whole_number
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.ids import Ids, id_text
from osdl.model.estimator.base import Fitted
from osdl.model.estimator.hints import id_column
from osdl.model.estimator.queries import Pairs
from osdl.model.estimator.requests import RANK_BY as RANK_BY
from osdl.model.estimator.requests import list_request
from osdl.model.estimator.rules import rules_of
from osdl.model.state import State
from osdl.ranking.similar import SimilarItems
from osdl.ranking.top_items import TopItems


class Lists(Fitted):
    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        history: Any = None,
        candidates: Any = None,
        exclude: Any = None,
        rank_by: str | None = None,
        *,
        repeats: bool | None = None,
        where: Mapping[str, Any] | None = None,
        at_most: Mapping[str, int] | None = None,
        novelty: float = 0.0,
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
            repeats: whether a list may hold items that the user has had. By default, as the model was fitted.
            where: conditions on the items' facts, all of which a listed item meets, as in
                {"genres": ["Comedy", "Drama"], "year": {"min": 1990}}. A condition is a value, a list of which any will
                do, or a mapping with any of "min", "max", "any", "all", "not" and "contains".
            at_most: for columns of the items' facts, how many items of a list may share a value, as in {"brand": 2}.
            novelty: from 0 to 1, how far to favour items that few users have had.

        Returns:
            A frame with a row for each recommendation.

            user: the user's id.
            item: the item's id.
            score: the predicted rating, whatever the order of the list. For events, the item's share of the chance
                that the user's next choice has among the likeliest items, which falls down the list.
            rank: the place on the user's list, from 1.
        """
        state = self.state_
        rules = rules_of(state.item_facts, where, at_most, novelty)
        asked = list_request(state, users, n, history, candidates, exclude, rank_by, repeats, rules)
        return _recommendations(state, asked.users, TopItems.joined(list(asked.blocks(state.predictor))))

    def recommend_in_batches(
        self,
        users: Any = None,
        n: int = 10,
        history: Any = None,
        candidates: Any = None,
        exclude: Any = None,
        rank_by: str | None = None,
        *,
        repeats: bool | None = None,
        where: Mapping[str, Any] | None = None,
        at_most: Mapping[str, int] | None = None,
        novelty: float = 0.0,
    ) -> Iterator[pd.DataFrame]:
        """The same rows as `recommend`, a block of users at a time, so that they need not all fit in memory.

        Args:
            users: as in `recommend`.
            n: as in `recommend`.
            history: as in `recommend`.
            candidates: as in `recommend`.
            exclude: as in `recommend`.
            rank_by: as in `recommend`.
            repeats: as in `recommend`.
            where: as in `recommend`.
            at_most: as in `recommend`.
            novelty: as in `recommend`.

        Returns:
            An iterator of frames with user, item, score and rank. No user is split between two frames.
        """
        state = self.state_
        rules = rules_of(state.item_facts, where, at_most, novelty)
        asked = list_request(state, users, n, history, candidates, exclude, rank_by, repeats, rules)
        return (_recommendations(state, asked.users, block) for block in asked.blocks(state.predictor))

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
                item's popularity, and what the user's profile adds. A negative share speaks against the item.
        """
        state = self.state_
        query = Pairs.of_standard(state, pd.DataFrame({"user": [user], "item": [item]}), history)
        if state.predictor:
            query.warn_of_fallbacks()
        elif query.fallbacks()[0]:
            note = "The model has no events of this user, or does not know this item, so no history explains it."
            warn(note, FallbackWarning)
        place, own = int(query.targets.items[0]), state.feedback.pairs(query.history)
        reasons, popularity = state.ranker.explain(query.history, place) if state.ranker else (np.zeros(0), 0.0)
        shares, named = (
            state.predictor.explain(own, place) if state.predictor else (reasons, {"(baseline)": popularity})
        )
        order = np.argsort(-np.abs(shares), kind="stable")
        items = id_column(state, "item", state.items, own.items[order])
        columns = {"item": [*items.tolist(), *named], "contribution": [*shares[order], *named.values()]}
        if state.ranker:
            columns["relevance"] = [*reasons[order], *(popularity * (name == "(baseline)") for name in named)]
        return pd.DataFrame(columns)

    def similar_items(self, item: Any, n: int = 10, min_ratings: int | None = None) -> pd.DataFrame:
        """The items most like an item: those that the same users chose, or rated alike.

        Args:
            item: the item's id.
            n: how many items to list.
            min_ratings: list only items with at least this many ratings, or users. By default there is no limit,
                because an item with few ratings already gets a lower similarity.

        Returns:
            A frame with the most similar item first.

            item: the item's id.
            similarity: at most 1. Near 0, nothing links the two items.
        """
        state = self.state_
        items, similarities = similar_places(state, similar_items_of(state), item, n, min_ratings)
        return pd.DataFrame({"item": id_column(state, "item", state.items, items), "similarity": similarities})


def similar_items_of(state: State) -> SimilarItems:
    pairs = state.feedback.pairs(state.ratings.without_times())
    pairs = pairs if state.predictor else pairs.where(pairs.values > 0)
    return SimilarItems(pairs, state.predictor, state.item_rows, state.item_facts)


def similar_places(
    state: State, similar: SimilarItems, item: Any, n: int, min_ratings: int | None
) -> tuple[np.ndarray, np.ndarray]:
    place = int(state.items.locate([item])[0])
    if place < 0:
        some = ", ".join(map(repr, state.items.texts[:3]))
        raise OsdlError(f"The model has no item {id_text(item)!r}. Give one that it was trained on, such as {some}.")
    least = 0 if min_ratings is None else whole_number("min_ratings", min_ratings, 0)
    return similar.nearest(place, whole_number("n", n, 1), least)


def _recommendations(state: State, user_ids: Ids, top: TopItems) -> pd.DataFrame:
    users, items = id_column(state, "user", user_ids, top.users), id_column(state, "item", state.items, top.items)
    return pd.DataFrame({"user": users, "item": items, "score": top.scores, "rank": top.ranks}, copy=False)
