"""Answering a `Query`: from ids and rules to each user's history, and the items that they may be shown."""

from collections.abc import Iterable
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
from osdl.features.conditions import caps_of, matching_items
from osdl.model.inputs.later import distinct_ids, given_history
from osdl.model.inputs.visits import ANYONE, recent_events, with_context, with_recent
from osdl.model.state import State
from osdl.ranking.lists.rules import Rules
from osdl.ranking.lists.top_items import ListRequest, narrowed
from osdl.ranking.ranker import Ranker

RANK_BY = ("relevance", "rating")


def list_request(state: State, query: Query) -> tuple[Ids, ListRequest]:
    """The users whom a query asks for, and the query in terms of indices. All checks and warnings happen here."""
    rules, count = _rules(state, query), whole_number("n", query.n, 1)
    ranker, given = _ranker_for(state, query.rank_by), given_history(state, query.history)
    wanted, unwanted = (
        _item_choice(state, query.candidates, "candidates"),
        _item_choice(state, query.exclude, "exclude"),
    )
    recent = recent_events(state, query.recent)
    if query.users is not None:
        user_ids = distinct_ids(state, query.users, "users", "user")
    elif named := given or recent or (wanted if isinstance(wanted, Events) else None):
        user_ids = [visitor_id(state)] if named is recent and named.user_ids == [ANYONE] else named.user_ids
    else:
        user_ids = list(state.users.texts)
    users, histories = Ids(user_ids, state.users), state.histories(user_ids, given)
    histories = with_recent(state, histories, users, recent) if recent else histories
    histories = with_context(state, histories, users, query.context)
    _warn_of_unknown_users(state, users, histories, ranker)
    for name, pairs in (("candidates", wanted), ("exclude", unwanted)):
        if isinstance(pairs, Events):  # they may name users who were not asked for, or whom only `history` has
            is_known = max(users.find(pairs.user_ids), default=0) >= 0
            state.users.match(pairs.user_ids, f"users in {name}", may_be_new=is_known or not len(state.users))

    if isinstance(query.repeats, Iterable) or query.repeats not in (None, True, False):
        raise OsdlError(f"repeats must be True, False or None, not {query.repeats!r}.")
    repeats = state.feedback.repeats if query.repeats is None else query.repeats
    had = state.feedback.had(histories, repeats)
    excluded = had if repeats else _with_held_out(state, users, had, given)
    allowed = None if wanted is None else _known_candidates(state, users, wanted)
    if isinstance(unwanted, Events):
        state.items.match(unwanted.item_ids, "items in exclude")
        excluded = excluded.merged(_known_pairs(state, users, unwanted))
    elif unwanted:
        banned = state.items.match(unwanted, "items in exclude")
        allowed = narrowed(allowed, np.flatnonzero(~np.isin(np.arange(len(state.items)), banned)).astype(np.int32))
    return users, ListRequest(
        history=histories,
        count=count,
        predictor=state.predictor,
        ranker=ranker,
        had=had,
        excluded=excluded,
        allowed=narrowed(allowed, rules.allowed),
        rules=rules,
    )


def visitor_id(state: State) -> str:
    """An id for an anonymous visit, which is no stored user's."""
    name = ANYONE
    while state.store.holds([name])[0]:
        name += "_"
    return name


def _rules(state: State, query: Query) -> Rules:
    novelty = 0.0 if query.novelty is None else number("novelty", query.novelty)
    if not 0 <= novelty <= 1:
        raise OsdlError(f"novelty must be from 0 to 1, not {novelty:g}.")
    passes, caps = matching_items(state.item_features, query.where), caps_of(state.item_features, query.at_most)
    if passes is not None and not passes.any():
        warn("No item meets all the conditions of where, so the lists are empty.", FallbackWarning)
    return Rules(None if passes is None or passes.all() else np.flatnonzero(passes).astype(np.int32), caps, novelty)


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


def _item_choice(state: State, choice_of_items: Any, name: str) -> list[str] | Events | None:
    """Item ids that hold for every user, or pairs of user and item."""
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
    item_ids = wanted.item_ids if isinstance(wanted, Events) else wanted
    indices = state.items.find(item_ids)
    if unknown := [item_ids[each] for each in np.flatnonzero(indices < 0)]:
        warn(
            f"{len(unknown):,} of {len(indices):,} candidates ({examples(unknown)}) are items that the model does not "
            f"know, and were left out. {state.items.advice_on(unknown)}".strip(),
            FallbackWarning,
        )
    return _known_pairs(state, users, wanted) if isinstance(wanted, Events) else np.unique(indices[indices >= 0])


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
