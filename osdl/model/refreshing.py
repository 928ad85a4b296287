"""A model's state after an update, at a cost that follows the update's size.

Learning goes over all that a model holds. So a small update only joins a backlog, from which its users' histories and
its items' mean ratings are read at once. A refresh learns the backlog when that is a set share of the model, which
keeps the average cost of an entry the same at any size.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from osdl.core.extended_ids import with_new_ids
from osdl.core.ids import Ids
from osdl.features.table import GrownFeatureTable
from osdl.model.backlog import Backlog, RowsWithBacklog
from osdl.model.feedback import changed_ratings, pair_starts, unsent_events
from osdl.model.frames import Entries
from osdl.model.provisional_predictor import ProvisionalPredictor, surprises_of
from osdl.model.state import State
from osdl.ranking.provisional import with_new_items
from osdl.ranking.ranker import Ranker
from osdl.ranking.training import fit_ranker_again
from osdl.ratings.baseline import Baseline
from osdl.ratings.fitting.updating import updated_predictor

# The shortest half-life of what is popular now is this share too, so no signal is far behind.
REFRESHING_SHARE = 0.002
# A model with fewer entries is refreshed by every update, which takes it little time.
SMALL_MODEL = 25_000
# An item cannot wait once so many of its users are in the backlog, and they outnumber those that it was learned from.
RISING_ITEM_USERS = 10
# How far trends matter changes with time, so a stream makes the ranker's choices again once it has added this share.
AGING_SHARE = 0.03


def updated(state: State, more: Entries) -> State:
    state.check_can_change()
    users, items = with_new_ids(state.users, more.user_ids), with_new_ids(state.items, more.item_ids)
    new = _unknown_entries(state, more, users, items)
    if not new.rows.size:
        return state
    if state.without_backlog().ratings.size >= SMALL_MODEL:
        state, new = _with_recent_ratings_corrected(state, new)
    learned = state.without_backlog()
    waiting = state.feedback.joined(state.backlog.take(new.users), new.rows) if state.backlog else new.rows
    if state.predictor:  # a rating may have gone back to the one that was learned
        waiting = changed_ratings(learned.ratings.take_any(new.users), waiting, is_dated=True)
    changed = Backlog(new.users, waiting)
    backlog = state.backlog.with_rows(changed) if state.backlog else changed
    if not backlog.rows.size:
        return learned
    if _is_due(learned, backlog):
        return _learned_from(learned, backlog, users, items, is_streamed=state.backlog is not None)
    return _provisional(state, backlog, changed, users, items)


def refreshed(state: State) -> State:
    """With no backlog."""
    if not state.backlog:
        return state
    return _learned_from(state.without_backlog(), state.backlog, state.users, state.items, is_streamed=True)


def with_backlog(learned: State, backlog: Backlog, users: Ids, items: Ids) -> State:
    """`users` and `items` begin with those of `learned`, which has no backlog."""
    return _provisional(learned, backlog, backlog, users, items) if backlog.rows.size else learned


def without_users(state: State, user_ids: list[str]) -> State:
    """Nothing is ever learned from their backlog, and an item that only this had goes with them."""
    learned = state.without_backlog()
    smaller = learned.without_users(learned.places_of(user_ids))
    if not (backlog := state.backlog):
        return smaller
    gone = state.users.find(user_ids)
    kept = np.flatnonzero(~np.isin(backlog.users, gone))
    rows, staying = backlog.rows.take(kept), np.setdiff1d(np.arange(len(state.users)), gone)
    used = np.union1d(np.arange(len(learned.items)), rows.items)
    rows = replace(rows, items=np.searchsorted(used, rows.items).astype(np.int32))
    backlog = Backlog(np.searchsorted(staying, backlog.users[kept]).astype(np.int32), rows)
    return with_backlog(smaller, backlog, Ids(state.users.texts[staying]), Ids(state.items.texts[used]))


def _unknown_entries(state: State, more: Entries, users: Ids, items: Ids) -> Backlog:
    """Those that the model does not hold already."""
    places, firsts, numbers = np.unique(users.find(more.user_ids), return_index=True, return_inverse=True)
    placed = replace(
        state.dated(more),
        users=numbers[more.users],
        user_ids=[more.user_ids[each] for each in firsts],
        items=items.find(more.item_ids)[more.items],
    )
    held, new = state.ratings.take_any(places), placed.own_rows()
    if state.feedback.is_events:
        return Backlog.of(places, unsent_events(held, new))
    return Backlog.of(places, changed_ratings(held, new, is_dated=more.times is not None))


def _with_recent_ratings_corrected(state: State, new: Backlog) -> tuple[State, Backlog]:
    """And the rest of `new`. The next refresh would settle the last one, so that is done again first."""
    learned = state.without_backlog()
    if not (learned.predictor and (recent := learned.predictor.recent)):
        return state, new
    if not (is_recent := new.rows.among(recent.earlier.take_any(new.users))).any():
        return state, new
    corrections = Backlog.of(new.users, new.rows.where(is_recent))
    learned = _learned_from(learned, corrections, learned.users, learned.items)
    state = with_backlog(learned, state.backlog, state.users, state.items) if state.backlog else learned
    return state, Backlog.of(new.users, new.rows.where(~is_recent))


def _is_due(learned: State, backlog: Backlog) -> bool:
    rows, size = backlog.rows, learned.ratings.size
    if size < SMALL_MODEL or rows.size >= REFRESHING_SHARE * size:
        return True
    items, counts = rows.items[pair_starts(rows)], learned.item_counts
    users = np.bincount(items)[items]
    is_rising = (items >= len(counts)) | (users > counts.take(items, mode="clip"))
    return bool(np.any(is_rising & (users >= RISING_ITEM_USERS)))


def _has_aged(ranker: Ranker, held: int, new: int) -> bool:
    """A large update is no stream, and keeps what was chosen on validation. In a small model, they are mostly luck."""
    is_stream = ranker.feedback.has_timeline and held >= SMALL_MODEL and new < AGING_SHARE * held
    return is_stream and 0 < (1 + AGING_SHARE) * ranker.chosen_on <= held + new


def _provisional(state: State, backlog: Backlog, changed: Backlog, users: Ids, items: Ids) -> State:
    """With `backlog`, which differs from that of `state` only in the rows of `changed`."""
    learned = state.without_backlog()
    predictor, ranker, facts = learned.predictor, state.ranker, state.item_facts
    if predictor:
        baseline, own = predictor.baseline, learned.ratings.take_any(changed.users)
        surprises = Backlog(changed.users, surprises_of(baseline, own, changed.rows))
        if isinstance(state.predictor, ProvisionalPredictor):
            surprises = state.predictor.surprises.with_rows(surprises)
        low, high = (baseline.low, baseline.high) if state.scale else Baseline.extent(backlog.rows)
        scale = min(low, baseline.low), max(high, baseline.high)
        predictor = ProvisionalPredictor(predictor, surprises, len(items), scale)
    if len(items) > len(state.items):
        ranker = learned.ranker and with_new_items(learned.ranker, len(items))
        facts = learned.item_facts and GrownFeatureTable(learned.item_facts, len(items))
    return replace(
        state,
        users=users,
        items=items,
        ratings=RowsWithBacklog(learned.ratings, backlog, len(users), state.feedback),
        predictor=predictor,
        ranker=ranker,
        item_facts=facts,
        learned=learned,
        backlog=backlog,
    )


def _learned_from(before: State, backlog: Backlog, users: Ids, items: Ids, *, is_streamed: bool = False) -> State:
    """After learning from every user in `backlog`, each with all of their entries so far."""
    users, items = (
        own if len(own) == len(ids) else Ids(ids.texts) for own, ids in ((before.users, users), (before.items, items))
    )
    held, new = before.ratings, backlog.for_all(len(users))
    ratings, predictor, ranker = before.feedback.joined(held, new), before.predictor, before.ranker
    if predictor:
        options: dict[str, Any] = {"widen": before.scale is None, "metric": before.grid.metric}
        predictor = updated_predictor(
            predictor, held.without_times(), new.without_times(), len(items), is_streamed=is_streamed, **options
        )
    state = replace(before.with_more_ids(users, items), predictor=predictor, ratings=ratings)
    if ranker and (ranker.is_outgrown(ratings) or _has_aged(ranker, held.size, new.size)):
        ranker = fit_ranker_again(ranker, predictor, state.profiled(ratings), len(items), state.known_facts)
    elif ranker:
        added = new.items[~backlog.rows.among(held.take_any(backlog.users))]
        ranker = ranker.updated(ratings, new, added, len(items), state.known_facts)
    return replace(state, ranker=ranker, feedback=ranker.feedback) if ranker else state
