"""The users who are likeliest to choose an item, in terms of a model's ids."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from osdl.core.checks import warn, whole_number
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.histories import Histories
from osdl.core.ids import Ids, examples
from osdl.core.rows import Rows
from osdl.model.inputs.later import distinct_ids
from osdl.model.recommending import candidate_indices
from osdl.model.state import State
from osdl.ranking.audiences.population import Population
from osdl.ranking.audiences.scoring import user_ratings, user_shares
from osdl.ranking.influence import crawlers
from osdl.ranking.ranker import Ranker
from osdl.ratings.predictors.base import Predictor


def top_users(state: State, items: Any, n: int, candidates: Any, exclude: Any, offset: int) -> dict[str, Any]:
    """The columns of the result of `recommend_users`. All checks and warnings happen here."""
    count, offset = whole_number("n", n, 1), whole_number("offset", offset, 0)
    audiences, item_ids = Audiences.of(state), Ids(_ids(state, items, "items", "item"), state.items)
    is_allowed, indices = _allowed_users(state, candidates, exclude), state.items.find(item_ids.texts)
    if unknown := item_ids.texts[indices < 0].tolist():
        advice = state.items.advice_on(unknown) or "Give new items their features with add_items."
        warn(
            f"{len(unknown):,} of {len(indices):,} items ({examples(unknown)}) are unknown to the model, and got the "
            f"{'most active' if state.ranker else 'most generous'} users. {advice}",
            FallbackWarning,
        )
    offset = min(offset, len(state.users))
    rows = audiences.best(indices, offset + count, is_allowed)
    page = rows.where(rows.positions() >= offset)  # a row for each item, with users as its columns
    return {
        "item": state.id_column("item", item_ids, page.users()),
        "user": state.id_column("user", state.users, page.items),
        "score": page.values,
        "rank": page.positions() + offset + 1,
    }


def _ids(state: State, ids: Any, name: str, role: str) -> list[str]:
    if ids is None or isinstance(ids, dict):
        raise OsdlError(f"{name} must be {role} ids, or a DataFrame with a column of them, not {ids!r:.60}.")
    return distinct_ids(state, ids, name, role)


def _allowed_users(state: State, candidates: Any, exclude: Any) -> np.ndarray:
    is_allowed = np.full(len(state.users), candidates is None)
    if candidates is not None:
        is_allowed[candidate_indices(state, "user", _ids(state, candidates, "candidates", "user"))] = True
    if exclude is not None:
        indices = state.users.match(_ids(state, exclude, "exclude", "user"), "users in exclude")
        is_allowed[indices[indices >= 0]] = False
    return is_allowed


@dataclass(frozen=True)
class Audiences:
    """A state's users, ready to be ranked for any item.

    Attributes:
        rows: each user's row in `population`.
        is_crawler: for each user, whether they have far too many entries to be a person.
        held_out: for each item, the users who had it in a part that was not learned from, unless lists repeat.
    """

    scorer: Ranker | Predictor
    population: Population
    rows: np.ndarray
    is_crawler: np.ndarray
    held_out: Rows

    @classmethod
    def of(cls, state: State) -> "Audiences":
        """A state's audiences. They are cached on it, as it never changes."""
        if not len(state.users):
            raise OsdlError(
                "This model holds no users, so it has no audiences. If it is a trial's, load the sweep's winner, "
                "models:/NAME@best."
            )
        if "_audiences" not in vars(state):
            log, rows = _histories(state)
            is_crawler, is_user = np.isin(rows, crawlers(log)), np.zeros(len(log), bool)
            is_user[rows[~is_crawler]] = True
            population = Population.of(log, state.feedback, is_user)
            scorer = state.ranker or state.rating_predictor
            vars(state)["_audiences"] = cls(scorer, population, rows, is_crawler, _held_out(state))
        return vars(state)["_audiences"]

    def best(self, items: np.ndarray, count: int, is_allowed: np.ndarray | bool = True) -> Rows:
        """For each item, which may be unknown (-1), its `count` best users with their scores, the best first."""
        distinct, which = np.unique(items, return_inverse=True)
        held_out, parts = self.held_out.take_any(distinct), []
        scorer, asked = self.scorer, (self.population, distinct)
        scored = user_shares(scorer, *asked) if isinstance(scorer, Ranker) else user_ratings(scorer, *asked)
        for index, by_row in enumerate(scored):
            scores = by_row[self.rows]
            scores[held_out.span(slice(index, index + 1)).items] = -np.inf
            users = np.flatnonzero((scores > -np.inf) & is_allowed & ~self.is_crawler)
            if len(users) > count:
                users = users[scores[users] >= np.partition(scores[users], -count)[-count]]
            users = users[np.argsort(-scores[users], kind="stable")[:count]]
            parts.append(Rows(np.array([0, len(users)]), users.astype(np.int32), scores[users].astype(np.float32)))
        return Rows.stacked(parts).take(which)


def _histories(state: State) -> tuple[Histories, np.ndarray]:
    """All users' histories, and each user's row. Merging in the backlog would be slow, so its users get second rows."""
    store, rows = state.store, np.arange(len(state.users))
    log = store.learned.grown(len(rows))
    if store.backlog:
        updated = store.backlog.users[store.backlog.users < len(rows)]  # the guests come last
        log, rows[updated] = log.followed_by(store.take(updated)), len(rows) + np.arange(len(updated))
    return log, rows


def _held_out(state: State) -> Rows:
    held_out = state.store.held_out
    if state.feedback.repeats or not held_out.pairs.size:
        return Rows.empty()
    users = state.users.find(held_out.users.texts)[held_out.pairs.users()]
    items = state.items.find(held_out.items.texts)[held_out.pairs.items]
    is_known = (users >= 0) & (items >= 0)
    return Rows.from_entries(items[is_known], users[is_known], np.zeros(is_known.sum()), len(state.items))
