"""Answering a `Query`: from ids and rules to each user's history, and the items that they may be shown."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, number, warn, whole_number
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories, has_profile
from osdl.core.ids import Ids, examples, factorize_ids
from osdl.core.query import Query
from osdl.core.rows import Rows
from osdl.core.tables.columns import is_frame, warn_of_one_list
from osdl.model.inputs.later import distinct_ids, given_history
from osdl.model.inputs.visits import ANYONE, recent_events, with_context, with_recent
from osdl.model.rules import MOST_RANK, ItemRules
from osdl.model.state import State
from osdl.ranking.lists.rules import Rules
from osdl.ranking.lists.top_items import ListRequest, narrowed
from osdl.ranking.ranker import Ranker

RANK_BY = ("relevance", "rating")


def list_request(state: State, query: Query) -> tuple[Ids, ListRequest]:
    """The users whom a query asks for, and the query in terms of indices. All checks and warnings happen here."""
    wanted, unwanted = item_choice(state, query.candidates, "candidates"), item_choice(state, query.exclude, "exclude")
    rules, for_all = list_rules(state, query, unwanted if isinstance(unwanted, list) else [])
    count, ranker = whole_number("n", query.n, 1), _ranker_for(state, query.rank_by)
    given, recent = given_history(state, query.history), recent_events(state, query.recent)
    basket = _basket(state, query.items) if query.page == "related" else None
    named = given or recent or basket or (wanted if isinstance(wanted, Events) else None)
    user_ids = _user_ids(state, query, named, is_visit=named is recent or named is basket)
    users, histories = Ids(user_ids, state.users), state.histories(user_ids, given)
    for visit in filter(None, (recent, basket)):
        histories = with_recent(state, histories, users, visit)
    histories = with_context(state, histories, users, query.context)
    if query.page == "recommend" or query.users is not None:
        _warn_of_unknown_users(state, users, histories, ranker)
    for name, pairs in (("candidates", wanted), ("exclude", unwanted)):
        if isinstance(pairs, Events):  # they may name users who were not asked for, or whom only `history` has
            is_known = max(users.find(pairs.user_ids), default=0) >= 0
            state.users.match(pairs.user_ids, f"users in {name}", may_be_new=is_known or not len(state.users))

    had, excluded = _had_and_excluded(state, query, users, histories, given)
    allowed = for_all if wanted is None else narrowed(_known_candidates(state, users, wanted), for_all)
    if isinstance(unwanted, Events):
        state.items.match(unwanted.item_ids, "items in exclude")
        excluded = excluded.merged(_known_pairs(state, users, unwanted))
    if basket and histories.is_current is not None:
        in_basket = histories.where(histories.is_current)
        excluded = excluded.merged(in_basket)
        if not (ranker and (state.feedback.has_order or ranker.session_page)):  # a long history would drown the basket
            histories = in_basket if in_basket.size else histories
    return users, ListRequest(
        history=histories,
        count=count,
        predictor=state.predictor,
        ranker=ranker,
        had=had,
        excluded=excluded,
        allowed=allowed,
        rules=rules,
    )


def _user_ids(state: State, query: Query, named: Events | None, *, is_visit: bool) -> list[str]:
    """The users who get lists: the query's, or else those of the `named` rows, or else all, or a visitor."""
    if query.users is not None:
        user_ids = distinct_ids(state, query.users, "users", "user")
    elif named and not (is_visit and named.user_ids == [ANYONE]):
        user_ids = named.user_ids
    else:
        user_ids = [visitor_id(state)] if named or query.page != "recommend" else list(state.users.texts)
    if query.page == "recommend" or isinstance(query.items, Events) or len(user_ids) == 1:
        return user_ids
    if query.users is None and not user_ids:
        return [visitor_id(state)]
    raise OsdlError(f"This is one user's list, and {len(user_ids):,} users were given. Name one with user=, or none.")


def _basket(state: State, items: Any) -> Events:
    if isinstance(items, Events):  # a basket for each user
        return items
    if is_frame(items) and state.predictor:
        table = state.schema.frame(items, "items", ["item"], ["rating"])
        items = items if "rating" in table else table["item"]
    if (basket := recent_events(state, items, "items")) is None:
        raise OsdlError("items cannot be None. Give the id of an item, or those of a basket.")
    indices = state.items.find(basket.item_ids)
    unknown = [basket.item_ids[each] for each in np.flatnonzero(indices < 0)]
    if 0 < 2 * len(unknown) <= len(indices):  # `recent_events` has warned if they are more
        warn(
            f"{len(unknown):,} of the {len(indices):,} items ({examples(unknown)}) are unknown to the model, and were "
            "left out of the basket.",
            FallbackWarning,
        )
    return replace(basket, users=np.zeros_like(basket.users), user_ids=[ANYONE])  # whoever a frame names


def _had_and_excluded(
    state: State, query: Query, users: Ids, histories: Histories, given: Events | None
) -> tuple[Rows, Rows]:
    """The items that are no candidates for each user, and those that their history keeps off their list."""
    if query.page == "rerank":
        return (nothing := Rows.empty(len(users))), nothing
    if isinstance(query.repeats, Iterable) or query.repeats not in (None, True, False):
        raise OsdlError(f"repeats must be True, False or None, not {query.repeats!r}.")
    repeats = state.feedback.repeats if query.repeats is None else query.repeats
    had = state.feedback.had(histories, repeats)
    return had, had if repeats else _with_held_out(state, users, had, given)


def visitor_id(state: State) -> str:
    """An id for an anonymous visit, which is no stored user's."""
    name = ANYONE
    while state.store.holds([name])[0]:
        name += "_"
    return name


def call_rules(state: State, query: Query, exclude: list[str]) -> ItemRules:
    """A query's own rules. `exclude` has the items that it excludes for all users."""
    own = {name: getattr(query, name) for name in ("where", "at_most", "boost", "pin")}
    rules = ItemRules.of(state.items, state.item_features, exclude=exclude, **own)
    if exclude:
        state.items.match(exclude, "items in exclude")
    if rules.passing is not None and not len(rules.passing):
        warn("No item meets all the conditions of where, so the lists are empty.", FallbackWarning)
    if unknown := [item for item in rules.pins if state.items.find([item])[0] < 0]:
        note = f"pin names {examples(unknown)}, which the model does not know, and so cannot list."
        warn(f"{note} {state.items.advice_on(unknown)}".strip(), FallbackWarning)
    return rules


def list_rules(state: State, query: Query, exclude: list[str]) -> tuple[Rules, np.ndarray | None]:
    """The stored rules and the query's own together, and the items that both allow, or None for all."""
    novelty = 0.0 if query.novelty is None else number("novelty", query.novelty)
    if not 0 <= novelty <= 1:
        raise OsdlError(f"novelty must be from 0 to 1, not {novelty:g}.")
    offset = 0 if query.offset is None else whole_number("offset", query.offset, 0, MOST_RANK)
    own = both = call_rules(state, query, exclude)
    if state.rules:
        both = state.stored_rules.narrowed_by(own)
        if both.allowed is not None and not len(both.allowed) and (own.allowed is None or len(own.allowed)):
            warn("The model's stored rules leave no item to list. See them in rules_ (osdl rules).", FallbackWarning)
    return Rules(both.passing, both.caps, novelty, both.boosts, both.pins_among(state.items), offset), both.allowed


def _ranker_for(state: State, rank_by: str | None) -> Ranker | None:
    if rank_by is None:
        return state.ranker
    if choice("rank_by", rank_by, RANK_BY) == "rating":
        state.check_has_ratings()
        return None
    if state.ranker is None:
        raise OsdlError(
            "This model has no ranker, so it can only rank by rating. For one that ranks by relevance, use osdl.fit "
            "(osdl fit), OSDL(ranking=True), or a sweep whose spec has `ranking: true`."
        )
    return state.ranker


def item_choice(state: State, choice_of_items: Any, name: str) -> list[str] | Events | None:
    """`candidates` or `exclude`, checked: item ids that hold for every user, or pairs of user and item."""
    if choice_of_items is None:
        return None
    if isinstance(choice_of_items, dict):
        raise OsdlError(f"{name} cannot be a mapping. Give item ids, or a DataFrame with the columns user and item.")
    if isinstance(choice_of_items, pd.Series) and any(choice_of_items.index.names):  # the index may hold users
        choice_of_items = choice_of_items.to_frame(state.schema.names.get("item", "item"))
    if not is_frame(choice_of_items):
        return distinct_ids(state, choice_of_items, name, "item")
    frame = state.schema.frame(choice_of_items, name, ["item"], optional=["user"])
    if "user" not in frame:
        if frame["item"].is_unique and _has_column_of_users(state, choice_of_items, frame["item"]):
            warn_of_one_list(name)
        return distinct_ids(state, frame["item"], name, "item")
    (users, user_ids), (items, item_ids) = factorize_ids(frame["user"]), factorize_ids(frame["item"])
    if len(empty := np.flatnonzero((users < 0) | (items < 0))):
        raise OsdlError(f"Row {empty[0]} of {name} lacks a user or an item. Fill it in, or drop that row.")
    return Events(users, user_ids, items, item_ids, np.zeros(len(users), np.float32))


def _has_column_of_users(state: State, table: Any, items: pd.Series) -> bool:
    if not (isinstance(table, pd.DataFrame) and len(table)):
        return False
    others = (column[:100] for _, column in table.items() if not column.equals(items))
    return any(state.users.find(map(str, column)).min() >= 0 for column in others)


def _known_pairs(state: State, users: Ids, pairs: Events) -> Rows:
    rows = pairs.histories(users, state.items)
    return rows.where(rows.items >= 0)


def _known_candidates(state: State, users: Ids, wanted: list[str] | Events) -> np.ndarray | Rows:
    indices = candidate_indices(state, "item", wanted.item_ids if isinstance(wanted, Events) else wanted)
    return _known_pairs(state, users, wanted) if isinstance(wanted, Events) else indices


def candidate_indices(state: State, role: str, ids: list[str]) -> np.ndarray:
    """The rising indices of these "item"s or "user"s. Unknown ones are left out, with a warning."""
    known = state.ids_of(role)
    indices = known.find(ids)
    if unknown := [ids[each] for each in np.flatnonzero(indices < 0)]:
        warn(
            f"{len(unknown):,} of {len(indices):,} candidates ({examples(unknown)}) are {role}s that the model does "
            f"not know, and were left out. {known.advice_on(unknown)}".strip(),
            FallbackWarning,
        )
    return np.unique(indices[indices >= 0])


def _with_held_out(state: State, users: Ids, had: Rows, given: Events | None) -> Rows:
    """What each user has had, and, unless their history was given, their held-out items."""
    if not state.store.held_out.pairs.size:
        return had
    held_out = state.store.held_out.of(users.texts.tolist(), state.items)
    if given and held_out.size:
        held_out = held_out.where(~np.isin(held_out.users(), users.find(given.user_ids)))
    return had.merged(held_out) if held_out.size else had


def are_unknown(histories: Histories) -> np.ndarray:
    """For each user, whether the model has neither a history nor features to rank them from."""
    is_empty = histories.counts == 0
    return is_empty & ~has_profile(histories) if is_empty.any() else is_empty


def _warn_of_unknown_users(state: State, users: Ids, histories: Histories, ranker: Ranker | None) -> None:
    if unknown := users.texts[are_unknown(histories)].tolist():
        given = "most popular" if state.feedback.is_events else "most often liked" if ranker else "best on average"
        advice = state.users.advice_on(users.texts[state.users.find(users.texts) < 0])
        warn(
            f"{len(unknown):,} of {len(users):,} users ({examples(unknown)}) have no {state.feedback.kind} that the "
            f"model knows, and got the items that are {given}. {advice}".strip(),
            FallbackWarning,
        )
