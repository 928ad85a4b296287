"""The result of `osdl.evaluate` for a page other than the home page."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from osdl.core.checks import warn
from osdl.core.errors import LeakWarning, OsdlError
from osdl.core.events import Events
from osdl.core.ids import Ids
from osdl.evaluation.measures import Estimate, already_known, compared, mean_estimates
from osdl.evaluation.pages.protocols import PageLists, PageTest, audience_lists, basket_lists, rerank_lists
from osdl.evaluation.targets import with_overrides
from osdl.metrics.ranking import coverage, user_measures
from osdl.model.inputs.frames import warn_of_unmatched
from osdl.model.state import State
from osdl.model.store import with_guests
from osdl.ranking.feedback import Feedback

PAGES: dict[str, Callable[[PageTest], PageLists]] = {
    "basket": basket_lists,
    "basket_signed_in": partial(basket_lists, is_signed_in=True),
    "audience": audience_lists,
    "rerank": rerank_lists,
}


def evaluate_page(
    state: State,
    events: Events,
    page: str,
    feedback: Feedback,
    *,
    k: int,
    liked: float | None,
    max_users: int | None,
    seed: int,
    repeats: bool | None,
) -> dict[str, Any]:
    """Measure the model and the page's peer. `feedback` says which kinds of the test's `events` are wanted."""
    if page == "audience" and repeats not in (None, feedback.repeats):
        raise OsdlError("Audiences repeat only if the model was fitted to. Leave repeats out.")
    feedback = with_overrides(feedback, liked, repeats)
    warn_of_unmatched(events, state.users, state.items, "test")
    # In a fixed order, so that the order of the rows changes neither the samples nor the intervals.
    events, user_ids, items = events.dated_first(), Ids.sorted(events.user_ids), state.items.extended(events.item_ids)
    rows = with_guests(events.histories(user_ids, items), events.guests(items))
    users = np.append(state.users.find(user_ids.texts), np.full(len(rows) - len(user_ids), -1))
    found = PAGES[page](
        PageTest(state=state, feedback=feedback, rows=rows, users=users, k=k, max_queries=max_users, seed=seed)
    )
    tested = feedback.wanted(rows)
    result = _measures(found, k, seed) | {
        "page": page,
        "k": k,
        "liked": None if feedback.is_events else float(feedback.liked),
        "feedback": feedback.kind,
        "repeats": feedback.repeats,
        "ratings": tested.size,
        "users": int(np.count_nonzero(tested.counts[: len(user_ids)])),
        "queries": len(found.relevant),
        "unseen": int(np.count_nonzero(tested.spread(users < 0) | (tested.items >= len(state.items)))),
        "already_known": int(already_known(tested, state.store.take(users), feedback).sum()),
    }
    notes = _notes(result, found)
    if result["already_known"]:
        warn(notes[0], LeakWarning)
    return result | {"notes": notes}


def _measures(found: PageLists, k: int, seed: int) -> dict[str, Any]:
    groups = np.unique(found.groups, return_inverse=True)[1]
    sums = {
        system: {name: np.bincount(groups, each) for name, each in user_measures(lists, found.relevant, k).items()}
        for system, lists in found.lists.items()
    }
    estimates = mean_estimates(sums, np.bincount(groups), seed)
    for system, lists in found.lists.items():
        estimates[system]["coverage"] = Estimate(coverage(lists, found.listable))
    return compared(estimates)


def _notes(result: dict[str, Any], found: PageLists) -> list[str]:
    is_basket = result["page"].startswith("basket")
    unknown = int(np.count_nonzero(found.relevant.items >= found.listable))  # which only baskets can want
    notes = {
        "{already_known:,} of the {ratings:,} test {feedback} are among those that the model learned from, so these "
        "figures flatter it and its peer.": result["already_known"],
        "{unseen:,} of the {ratings:,} test {feedback} have a user or an item that the model does not know, and are "
        "left out.": result["unseen"] and not is_basket,
        "{unknown:,} wanted items are unknown to the model, and count as misses.": unknown,
        "The lists are measured on a random sample of {queries:,} of the {possible:,} queries that the test "
        "gives.": result["queries"] < found.possible,
    }
    return [
        note.format(**result, possible=found.possible, unknown=unknown) for note, applies in notes.items() if applies
    ]
