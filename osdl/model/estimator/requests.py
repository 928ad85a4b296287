"""From what a caller asks of `recommend` to each user's history, and the items that they may be shown."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, warn, whole_number
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.histories import has_profile
from osdl.core.ids import Ids, examples, factorize_ids
from osdl.core.rows import Rows
from osdl.core.tables.columns import is_frame, warn_of_one_list
from osdl.model.estimator.hints import column_names, frame_for
from osdl.model.estimator.queries import distinct_ids, given_history
from osdl.model.frames import Entries
from osdl.model.state import State
from osdl.ranking.ranker import Ranker
from osdl.ranking.rules import Rules
from osdl.ranking.top_items import Candidates, TopItems, narrowed, top_items
from osdl.ratings.predictors.base import Predictor

RANK_BY = ("relevance", "rating")


@dataclass(frozen=True, kw_only=True)
class ListRequest:
    """What `top_items` needs. Each `Rows` has a row for each of `users`."""

    users: Ids
    history: Rows
    count: int
    ranker: Ranker | None
    excluded: Rows
    candidates: Candidates
    had: Rows
    rules: Rules

    def blocks(self, predictor: Predictor | None) -> Iterator[TopItems]:
        return top_items(
            predictor,
            self.history,
            self.count,
            ranker=self.ranker,
            excluded=self.excluded,
            candidates=self.candidates,
            had=self.had,
            rules=self.rules,
        )


def list_request(
    state: State,
    users: Any,
    n: int,
    history: Any,
    candidates: Any,
    exclude: Any,
    rank_by: str | None,
    repeats: Any,
    rules: Rules,
) -> ListRequest:
    count, ranker, given = whole_number("n", n, 1), _ranker_for(state, rank_by), given_history(state, history)
    wanted, unwanted = _item_choice(state, candidates, "candidates"), _item_choice(state, exclude, "exclude")
    if users is not None:
        user_ids = distinct_ids(state, users, "users", "user")
    elif named := given or (wanted if isinstance(wanted, Entries) else None):
        user_ids = named.user_ids
    else:
        user_ids = list(state.users.texts)
    asked, rated = Ids(user_ids, state.users), state.histories(user_ids, given)
    _warn_of_unknown_users(state, asked, rated, ranker)
    for name, pairs in (("candidates", wanted), ("exclude", unwanted)):
        if isinstance(pairs, Entries):  # they may name users who were not asked for, or whom only `history` has
            is_known = max(asked.find(pairs.user_ids), default=0) >= 0
            state.users.match(pairs.user_ids, f"users in {name}", may_be_new=is_known or not len(state.users))

    if isinstance(repeats, Iterable) or repeats not in (None, True, False):
        raise OsdlError(f"repeats must be True, False or None, not {repeats!r}.")
    repeats = state.feedback.repeats if repeats is None else repeats
    had = state.feedback.had(state.feedback.pairs(rated.without_times()), repeats)
    excluded = had if repeats else _with_held_out(state, asked, had, given)
    allowed = None if wanted is None else _known_candidates(state, asked, wanted)
    if isinstance(unwanted, Entries):
        state.items.match(unwanted.item_ids, "items in exclude")
        excluded = excluded.merged(_known_pairs(state, asked, unwanted))
    elif unwanted:
        banned = state.items.match(unwanted, "items in exclude")
        allowed = narrowed(allowed, np.flatnonzero(~np.isin(np.arange(len(state.items)), banned)).astype(np.int32))
    return ListRequest(
        users=asked,
        history=rated,
        count=count,
        ranker=ranker,
        excluded=excluded,
        candidates=allowed,
        had=had,
        rules=rules,
    )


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


def _item_choice(state: State, choice_of_items: Any, name: str) -> list[str] | Entries | None:
    """Item ids that hold for every user, or pairs of user and item."""
    if choice_of_items is None:
        return None
    if isinstance(choice_of_items, dict):
        raise OsdlError(f"{name} cannot be a mapping. Give item ids, or a DataFrame with the columns user and item.")
    if isinstance(choice_of_items, pd.Series) and any(choice_of_items.index.names):  # the index may hold users
        choice_of_items = choice_of_items.to_frame(column_names(state).get("item", "item"))
    if not is_frame(choice_of_items):
        return distinct_ids(state, choice_of_items, name, "item")
    frame = frame_for(state, choice_of_items, name, ["item"], optional=["user"])
    if "user" not in frame:
        if frame["item"].is_unique and _has_column_of_users(state, choice_of_items, frame["item"]):
            warn_of_one_list(name)
        return distinct_ids(state, frame["item"], name, "item")
    (users, user_ids), (items, item_ids) = factorize_ids(frame["user"]), factorize_ids(frame["item"])
    if len(empty := np.flatnonzero((users < 0) | (items < 0))):
        raise OsdlError(f"Row {empty[0]} of {name} lacks a user or an item. Fill it in, or drop that row.")
    return Entries(users, user_ids, items, item_ids, np.zeros(len(users), np.float32))


def _has_column_of_users(state: State, table: Any, items: pd.Series) -> bool:
    if not (isinstance(table, pd.DataFrame) and len(table)):
        return False
    others = (column[:100] for _, column in table.items() if not column.equals(items))
    return any(state.users.find(map(str, column)).min() >= 0 for column in others)


def _known_pairs(state: State, users: Ids, pairs: Entries) -> Rows:
    rows = pairs.rows(users, state.items)
    return rows.where(rows.items >= 0)


def _known_candidates(state: State, users: Ids, wanted: list[str] | Entries) -> np.ndarray | Rows:
    item_ids = wanted.item_ids if isinstance(wanted, Entries) else wanted
    places = state.items.find(item_ids)
    if unknown := [item_ids[each] for each in np.flatnonzero(places < 0)]:
        warn(
            f"{len(unknown):,} of {len(places):,} candidates ({examples(unknown)}) are items that the model does not "
            f"know, and were left out. {state.items.advice_on(unknown)}".strip(),
            FallbackWarning,
        )
    return _known_pairs(state, users, wanted) if isinstance(wanted, Entries) else np.unique(places[places >= 0])


def _with_held_out(state: State, users: Ids, rated: Rows, given: Entries | None) -> Rows:
    """What each user is ranked from, and, unless that was given, their held-out items."""
    if not state.held_out.size:
        return rated
    held_out = state.held_out_of(users.texts.tolist())
    if given and held_out.size:
        held_out = held_out.where(~np.isin(held_out.users(), users.find(given.user_ids)))
    return rated.merged(held_out) if held_out.size else rated


def are_unknown(rated: Rows) -> np.ndarray:
    """For each user, whether the model has neither a history nor a profile to rank them from."""
    is_empty = rated.counts == 0
    return is_empty & ~has_profile(rated) if is_empty.any() else is_empty


def _warn_of_unknown_users(state: State, users: Ids, rated: Rows, ranker: Ranker | None) -> None:
    if unknown := users.texts[are_unknown(rated)].tolist():
        given = "most popular" if state.feedback.is_events else "most often liked" if ranker else "best on average"
        advice = state.users.advice_on(users.texts[state.users.find(users.texts) < 0])
        warn(
            f"{len(unknown):,} of {len(rated):,} users ({examples(unknown)}) have no {state.feedback.kind} that the "
            f"model knows, and got the items that are {given}. {advice}".strip(),
            FallbackWarning,
        )
