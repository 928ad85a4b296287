"""One version of a model, with its answers as plain values. It never changes, so any threads may share it."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.checks import collected_warnings
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.query import Query
from osdl.model.estimator import OSDL
from osdl.model.pages import reranked
from osdl.model.recommending import are_unknown, list_request, visitor_id
from osdl.model.similar import nearest_items, similar_items_of
from osdl.model.state import State
from osdl.ranking.kernels.selection import keep_within_caps
from osdl.ranking.lists.similar import SimilarItems
from osdl.ranking.lists.top_items import TopItems, top_items
from osdl.tracking.pyfunc import RatingModel, input_columns

Row = dict[str, Any]
Columns = dict[str, list[Any]]
# Tables that take a pass over the whole model are cached for this many times as long as they took to make.
_REUSE_FACTOR = 10


@dataclass(frozen=True)
class UserList:
    """One user's list, as rows with item, score and rank. A fallback is the popular items, for a cold start."""

    user: Any
    items: list[Row]
    is_fallback: bool

    @property
    def item_ids(self) -> list[Any]:
        return [row["item"] for row in self.items]


class ServedModel:
    """A loaded model. `version` is the registry's number or the file's digest, and `source` is its path or URI."""

    def __init__(self, model: OSDL, version: str, source: str) -> None:
        self.model, self.state, self.version, self.source = model, model.state_, version, source
        self.pyfunc = RatingModel(model)
        self.input_columns = input_columns(self.state.schema.to_dict(), self.state.feedback.is_events)
        self.id_columns = {name for role in ("user", "item") for name in (role, model.columns_[role])}
        self.user_column = model.columns_["user"]
        self.loaded_at = time.time()
        # For each page, the model that last went over all histories for it, and until when that will do.
        self._prepared: dict[str, tuple[ServedModel, float]] = {}

    def after(self, state: State, *, may_reuse: bool) -> "ServedModel":
        """The same version in a later state. `may_reuse` says that this one's users and items are all still there."""
        before = self.state
        if state.items is before.items and state.parameters.features is before.parameters.features:
            vars(state)["stored_rules"] = before.stored_rules
        state.ranker, state.predictor, state.stored_rules  # noqa: B018  # so that no request has to make them
        later = ServedModel(OSDL.from_state(state), self.version, self.source)
        later.loaded_at, later._prepared = self.loaded_at, self._prepared if may_reuse else {}
        return later

    @contextmanager
    def _prepared_for(self, page: str, item: str) -> Iterator["ServedModel"]:
        """This model, or a slightly earlier one that knows the item and has made the page's tables already."""
        earlier, until = self._prepared.get(page, (self, 0.0))
        began = time.monotonic()
        if began < until and earlier.state.items.find([item])[0] == self.state.items.find([item])[0]:
            yield earlier
            return
        yield self
        self._prepared[page] = self, began + _REUSE_FACTOR * (time.monotonic() - began)

    @cached_property
    def visitor(self) -> str:
        return visitor_id(self.state)

    def frame_of(self, columns: Columns) -> pd.DataFrame:
        """A frame with ids as objects. Beside a gap, pandas would make them floats, and long ones would lose digits."""
        return pd.DataFrame(
            {
                name: pd.Series(cells, dtype=object) if name in self.id_columns else cells
                for name, cells in columns.items()
            }
        )

    def named_frame(self, columns: Columns) -> pd.DataFrame:
        """As `frame_of`, with the columns renamed from their roles to the names that the model was fitted with."""
        return self.pyfunc.named(self.frame_of(columns))

    def _ids(self, role: str, ids: Ids, indices: np.ndarray) -> list[Any]:
        is_text = self.state.schema.id_type == "text"
        return ids.texts_at(indices) if is_text else pd.Series(self.state.id_column(role, ids, indices)).tolist()

    def _rows(self, items: Ids, top: TopItems) -> list[Row]:
        columns = self._ids("item", items, top.items), top.scores.tolist(), top.ranks.tolist()
        return [{"item": item, "score": score, "rank": rank} for item, score, rank in zip(*columns, strict=True)]

    def lists(self, users: Sequence[str], n: int, history: Any = None, **options: Any) -> list[UserList]:
        """What `OSDL.recommend` gives these distinct users, with no frame made of it."""
        state = self.state
        asked, request = list_request(state, Query(users, n, history, **options))
        top = TopItems.joined(top_items(request))
        rows, indices = self._rows(state.items, top), np.arange(len(users) + 1)
        items = (rows[first:last] for first, last in pairwise(top.users.searchsorted(indices).tolist()))
        fallbacks = are_unknown(request.history)
        lists = list(map(UserList, self._ids("user", asked, indices[:-1]), items, fallbacks.tolist()))
        # User features may tell the model nothing, as a country with one customer does. Only the list can show that.
        if len(by_features := np.flatnonzero((request.history.counts == 0) & ~fallbacks)):
            popular = self.popular_items(n, **options)
            for index in by_features:
                lists[index] = replace(lists[index], is_fallback=lists[index].item_ids == popular)
        return lists

    def related(self, query: Query) -> tuple[list[Row], bool]:
        """What `OSDL.related_items` gives, and whether that is only the popular items."""
        request = list_request(self.state, replace(query, page="related"))[1]
        return self._rows(self.state.items, TopItems.joined(top_items(request))), bool(are_unknown(request.history)[0])

    def reranked(self, query: Query, scores: Sequence[float] | None, score_weight: float) -> list[Row]:
        """What `OSDL.rerank` gives."""
        return self._rows(*reranked(self.state, query, scores, score_weight))

    def popular_items(self, n: int, **options: Any) -> list[Any]:
        """The cold-start fallback: the list of a user of whom the model knows nothing."""
        with collected_warnings():  # which are about this stand-in, or have been given already
            return self.lists([self.visitor], n, **options)[0].item_ids

    def warn_of(self, users: Sequence[str], n: int) -> None:
        """Give the warnings that `lists` would, without ranking."""
        list_request(self.state, Query(users, n))

    def history_length(self, users: Sequence[str]) -> int:
        """How many ratings or events the model holds of these users."""
        return self.state.store.take(self.state.users.find(users)).size

    @cached_property
    def _similar_items(self) -> SimilarItems:
        return similar_items_of(self.state)

    def similar(self, item: str, n: int, min_ratings: int | None = None, **options: Any) -> list[Row]:
        with self._prepared_for("similar", item) as ready:
            indices, similarities = nearest_items(self.state, ready._similar_items, item, n, min_ratings, **options)
        pairs = zip(self._ids("item", self.state.items, indices), similarities.tolist(), strict=True)
        return [{"item": each, "similarity": similarity} for each, similarity in pairs]

    def audience(self, item: str, n: int, **options: Any) -> list[Row]:
        with self._prepared_for("audience", item) as ready:
            return ready.model.recommend_users([item], n, **options).drop(columns="item").to_dict("records")

    def warmed(self) -> Self:
        """Warm up with some lists and predictions, which load the kernels, fill the caches, and test the model."""
        state, user = self.state, self.visitor
        items = state.items.first(3)
        rows: Columns = {"user": [user] * len(items), "item": items}
        ratings: Columns = {"rating": [state.predictor.baseline.mean] * len(items)} if state.predictor else {}
        history = self.named_frame(rows | ratings)
        users = [user, *state.users.first(1)]
        lists = self.lists(users, 10, history)
        if state.ranker:  # which reaches past the candidates
            last = state.items.texts_at(np.arange(max(len(state.items) - 3, 0), len(state.items)))
            lists += self.lists(users, 10, history, candidates=last, novelty=0.5)
        scores = [row["score"] for each in lists for row in each.items]
        if state.predictor:
            scores += self.model.predict(self.named_frame(rows), history).tolist()
        if state.item_features is not None:
            keep_within_caps.load()
        if not np.isfinite(scores).all():
            raise OsdlError(f"Version {self.version} of {self.source} gives scores that are not numbers. Fit it again.")
        return self
