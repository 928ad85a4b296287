"""The estimator's lists for a basket and for search results, its stored rules, and its embeddings."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.query import RERANK_OPTIONS, SCORE_WEIGHT, Query, takes_options, takes_query_options
from osdl.model.embeddings import item_vectors, user_vectors
from osdl.model.estimator.base import Fitted
from osdl.model.pages import reranked
from osdl.model.recommending import call_rules, item_choice, list_request
from osdl.model.rules import as_json, checked_pins, listed_boosts
from osdl.model.state import State
from osdl.ranking.lists.top_items import TopItems, top_items


class Pages(Fitted):
    @takes_query_options
    def related_items(
        self, items: Any, n: int = 10, user: Any = None, *, history: Any = None, **options: Any
    ) -> pd.DataFrame:
        """What goes with an item or a basket. For alternatives to an item, see `similar_items`.

        Args:
            items: one item's id, several, or rows like those of `recent`. They are never listed themselves. Items
                that the model does not know are left out, with a warning.
            n: how many items to list.
            user: the id of the user whose basket it is. By default, an anonymous visitor.
            history: as in `recommend`, for that one user.

        Returns:
            A frame with the best item first.

            item: the item's id.
            score: as in `recommend`.
            rank: the position on the list, from 1.
        """
        state = self.state_
        request = list_request(state, Query(user, n, history, page="related", items=items, **options))[1]
        top = TopItems.joined(top_items(request))
        return _one_list(state.id_column("item", state.items, top.items), top)

    @takes_options(RERANK_OPTIONS)
    def rerank(
        self,
        user: Any,
        items: Any,
        scores: Any = None,
        *,
        score_weight: float = SCORE_WEIGHT,
        n: int | None = None,
        history: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Put your own items, such as search results, in order for a user.

        Each comes back once, unless a rule of this call or a stored one bars it. That holds for items that the user
        has had or hidden too, and for those that the model does not know, which it puts last and in your order.

        Args:
            user: the user's id, or None for an anonymous visitor.
            items: the items' ids.
            scores: your own relevance of each item, in the order of `items` and in any units. Higher is better.
            score_weight: from 0 to 1, the share that `scores` have in the order. They are first shifted and scaled
                to the mean and the standard deviation of the model's scores of these items.
            n: how many items to give back. By default, all.
            history: as in `recommend`, for that one user.

        Returns:
            A frame with the best item first.

            item: the item's id.
            score: the item's share of the chance among `items` or, with no ranker, its predicted rating. `scores`
                count in it by their weight.
            rank: the position on the list, from 1.
        """
        state = self.state_
        given, top = reranked(state, Query(user, n, history, items=items, **options), scores, score_weight)
        return _one_list(state.id_column("item", given, top.items), top)

    def set_rules(
        self, *, where: Any = None, exclude: Any = None, at_most: Any = None, boost: Any = None, pin: Any = None
    ) -> Self:
        """Store rules with the model, for every list. They replace any earlier ones, so a call with none clears them.

        They are saved with the model, and stay through every update, but not through a new `fit`. A call's own rules
        narrow them.

        Args:
            where: as in `recommend`. It follows the item features as they change.
            exclude: ids of items that are never listed, including any that the model has yet to see.
            at_most: as in `recommend`.
            boost: as in `recommend`.
            pin: as in `recommend`.

        Returns:
            The model itself.
        """
        with self._changing:
            state = self.state_
            if not isinstance(exclude := item_choice(state, exclude, "exclude") or [], list):
                raise OsdlError("Stored rules hold for all users, so exclude must be item ids, with no users.")
            given = {"where": where, "at_most": at_most, "boost": listed_boosts(boost), "pin": checked_pins(pin)}
            rules = as_json(given | {"exclude": exclude})
            call_rules(state, Query(**rules), rules["exclude"])  # for its errors and warnings
            self._state = replace(state, rules={name: rule for name, rule in rules.items() if rule})
        return self

    @property
    def rules_(self) -> dict[str, Any]:
        """The rules that are stored with the model, as arguments of `set_rules`. Item ids are text."""
        return deepcopy(self.state_.rules)

    def item_embeddings(self) -> pd.DataFrame:
        """A vector for each item. Its dot product with one of `user_embeddings` ranks that user's items.

        For events, the product is the score of the ranker's SVD. For ratings, it is the predicted rating, before its
        correction and clipping. Either ranks worse than `recommend`, and knows no rules.

        Returns:
            A frame that is indexed by the items' ids, with a column for each dimension.
        """
        state = self.state_
        return _embeddings(state, "item", state.items, item_vectors(state))

    def user_embeddings(self) -> pd.DataFrame:
        """A vector for each user, from their present history. See `item_embeddings`.

        Returns:
            A frame that is indexed by the users' ids, with a column for each dimension.
        """
        state = self.state_
        return _embeddings(state, "user", state.users, user_vectors(state))


def _one_list(items: Any, top: TopItems) -> pd.DataFrame:
    return pd.DataFrame({"item": items, "score": top.scores, "rank": top.ranks}, copy=False)


def _embeddings(state: State, role: str, ids: Ids, vectors: np.ndarray) -> pd.DataFrame:
    index = pd.Index(state.id_column(role, ids, np.arange(len(ids))), name=role)
    return pd.DataFrame(vectors, index, [f"dim_{each}" for each in range(vectors.shape[1])], copy=False)
