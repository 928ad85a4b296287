"""The queries that are about given items: what goes with a basket, and the order of the caller's own items."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from osdl.core.checks import number, warn
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.ids import Ids, examples
from osdl.core.query import Query
from osdl.core.rows import Rows
from osdl.model.inputs.later import factorized_ids
from osdl.model.inputs.visits import recent_events
from osdl.model.recommending import item_choice, list_request, visitor_id
from osdl.model.rules import ItemRules, checked_pins, passes_without_features
from osdl.model.state import State
from osdl.ranking.lists.given_items import in_order
from osdl.ranking.lists.top_items import TopItems, top_items


def related_to_each(state: State, query: Query) -> Iterator[TopItems]:
    """For every item, the list of an anonymous visitor whose basket it is. A list's user is that item's index."""
    baskets, prefix = recent_events(state, state.items.texts.tolist()), visitor_id(state)
    assert baskets
    while state.store.holds(visitors := [f"{prefix}{index}" for index in range(len(state.items))]).any():
        prefix += "_"
    baskets = replace(baskets, users=np.arange(len(visitors), dtype=np.int32), user_ids=visitors)
    return top_items(list_request(state, replace(query, users=visitors, page="related", items=baskets))[1])


def reranked(state: State, query: Query, scores: Any, score_weight: Any) -> tuple[Ids, TopItems]:
    """The distinct ids in `query.items`, and their order. The result's items are indices in those ids."""
    weight = number("score_weight", score_weight)
    if not 0 <= weight <= 1:
        raise OsdlError(f"score_weight must be from 0 to 1, not {weight:g}.")
    given, relevance = _given_items(state, query.items, scores)
    length = max(len(given), 1) if query.n is None else query.n
    # Pins are looked for among the given items, which the model need not know.
    request = list_request(state, replace(query, n=length, page="rerank", pin=None))[1]
    pins = state.stored_rules.narrowed_by(ItemRules(pins=checked_pins(query.pin))).pins_among(given)
    if not len(given):
        return given, TopItems.joined(iter(()))
    items = state.items.find(given.texts)
    is_allowed = request.allows(Rows(np.array([0, len(items)]), items, np.zeros(len(items), np.float32)))
    if (is_unknown := items < 0).any():
        unknown = given.texts[is_unknown].tolist()
        warn(
            f"{len(unknown):,} of the {len(given):,} items ({examples(unknown)}) are unknown to the model, so it puts "
            f"them last. {state.items.advice_on(unknown)}".strip(),
            FallbackWarning,
        )
        is_allowed[is_unknown] = _allows_unknown(state, query, unknown)
    return given, in_order(request, items, is_allowed, pins, relevance, weight)


def _given_items(state: State, items: Any, scores: Any) -> tuple[Ids, np.ndarray | None]:
    """Each item once, with its first score. An item that the model knows has the model's spelling of its id."""
    if items is None or isinstance(items, Mapping):
        raise OsdlError(f"items must be item ids, not {items!r:.60}. Give any scores of yours as scores=.")
    indices, texts = factorized_ids(state, items, "items", "item")
    spelt = [text if at < 0 else state.items.texts[at] for text, at in zip(texts, state.items.find(texts), strict=True)]
    given = Ids(dict.fromkeys(spelt), state.items)
    if scores is None:
        return given, None
    rows = given.find(spelt)[indices]
    return given, _checked_scores(scores, len(rows))[np.unique(rows, return_index=True)[1]]


def _checked_scores(scores: Any, count: int) -> np.ndarray:
    try:
        values = np.asarray(scores, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise OsdlError(f"scores must be a list of numbers, in the order of items, not {scores!r:.60}.") from None
    if values.shape != (count,):
        raise OsdlError(f"scores must have one number for each of the {count:,} items, and has {values.size:,}.")
    if not (is_finite := np.isfinite(values)).all():
        raise OsdlError(f"Entry {is_finite.argmin()} of scores is missing or infinite. Give each item a number.")
    return values


def _allows_unknown(state: State, query: Query, item_ids: list[str]) -> np.ndarray:
    """Whether the rules allow each of these unknown items. They have no features, and are never `candidates`."""
    passes = passes_without_features(query.where) and passes_without_features(state.rules.get("where"))
    if not passes or query.candidates is not None:
        return np.zeros(len(item_ids), bool)
    unwanted = item_choice(state, query.exclude, "exclude") or []
    barred = [*(unwanted if isinstance(unwanted, list) else unwanted.item_ids), *state.rules.get("exclude", ())]
    return Ids(dict.fromkeys(barred)).find(item_ids) < 0
