"""The items most like an item, in terms of a model's ids."""

from typing import Any

import numpy as np

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import examples, id_text
from osdl.core.query import Query
from osdl.core.rows import Rows, among
from osdl.model.recommending import candidate_indices, item_choice, list_rules
from osdl.model.state import State
from osdl.ranking.lists.similar import SimilarItems
from osdl.ranking.lists.top_items import narrowed


def similar_items_of(state: State) -> SimilarItems:
    pairs = state.feedback.pairs(state.store.whole.without_times())
    pairs = pairs if state.predictor else pairs.where(pairs.values > 0)
    return SimilarItems(pairs, state.predictor, state.item_embeddings, state.item_features)


def nearest_items(
    state: State, similar: SimilarItems, item: Any, n: int, min_ratings: int | None, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The most similar items' indices and similarities, under the stored rules and any given `RULE_OPTIONS`."""
    index = int(state.items.locate([item])[0])
    if index < 0:
        some = examples(state.items.first(3))
        raise OsdlError(f"The model has no item {id_text(item)!r}. Give one that it was trained on, such as {some}.")
    least = 0 if min_ratings is None else whole_number("min_ratings", min_ratings, 0)
    count, query = whole_number("n", n, 1), Query(page="similar", items=item, **options)
    rules, for_all = list_rules(state, query, _for_anyone(state, query.exclude, "exclude") or [])
    wanted = _for_anyone(state, query.candidates, "candidates")
    allowed = for_all if wanted is None else narrowed(candidate_indices(state, "item", wanted), for_all)
    items, similarities = similar.nearest(index, len(state.items), least)
    ranked = Rows(np.array([0, len(items)]), items.astype(np.int32), similarities)
    if isinstance(allowed, np.ndarray):
        ranked = ranked.where(among(ranked.items, allowed))
    page = rules.page(rules.cut(rules.boosted(ranked), rules.depth(count)), count)
    return page.items, page.values * rules.boosts_of(page.items)


def _for_anyone(state: State, items: Any, name: str) -> list[str] | None:
    if isinstance(choice := item_choice(state, items, name), Events):
        raise OsdlError(f"Similar items are the same for all users, so {name} must be item ids, with no users.")
    return choice
