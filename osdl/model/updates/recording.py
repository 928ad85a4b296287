"""Taking in new ratings or events, at a cost that follows the update's size.

They join the store's backlog, from which their users' histories and their items' mean ratings are read at once.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from osdl.core.events import Events
from osdl.core.extended_ids import with_new_ids
from osdl.core.histories import DETAILS, Histories
from osdl.core.ids import Ids
from osdl.core.rows import among
from osdl.model.provisional import residuals_of
from osdl.model.state import State
from osdl.model.store import Backlog, HistoryStore
from osdl.model.updates import policy
from osdl.model.updates.learning import learned_from, refreshed
from osdl.model.updates.sessions import with_sessions_claimed


def updated(state: State, more: Events) -> State:
    """With these ratings or events recorded, and learned if the policy says so."""
    state.check_can_change()
    more = as_stored(state.store, more)
    users, items = with_new_ids(state.users, more.user_ids), with_new_ids(state.items, more.item_ids)
    new = unknown_entries(state, more, users, items)
    if not new.rows.size:
        return state
    if policy.keeps_a_backlog(state := replace(state, activity=None)):
        state, new = _with_recent_ratings_corrected(state, new)
    is_streamed = state.store.backlog is not None
    state = recorded(state.with_store(users=users, items=items), more, new)
    is_due = state.store.backlog and policy.is_refresh_due(state, state.store.backlog)
    return refreshed(state, is_streamed=is_streamed) if is_due else state


def recorded(state: State, more: Events, new: Backlog) -> State:
    """The state with `new`, the `unknown_entries` of `more`, in its backlog. Its store must have their ids."""
    if len(more.kind_names) > len(state.schema.kinds) and more.kinds is not None:
        state = replace(state, schema=replace(state.schema, kinds=more.kind_names))
    store = state.store
    if not new.rows.size:
        return state
    if not store.are_ratings:
        return state.with_store(backlog=store.backlog.with_events(new) if store.backlog else new)
    waiting = store.joined(store.backlog.take(new.users), new.rows) if store.backlog else new.rows
    # A rating may have gone back to the one that was learned.
    changed = Backlog(new.users, _changed_ratings(store.learned.take_any(new.users), waiting, is_dated=True))
    backlog = store.backlog.with_rows(changed) if store.backlog else changed
    if not backlog.rows.size:
        return with_backlog(state, None)
    return _with_residuals(state.with_store(backlog=backlog), changed)


def with_backlog(state: State, backlog: Backlog | None) -> State:
    """With this backlog in place of its own."""
    if not (backlog and backlog.rows.size):
        return replace(state.with_store(backlog=None), residuals=None)
    return _with_residuals(replace(state.with_store(backlog=backlog), residuals=None), backlog)


def _with_residuals(state: State, changed: Backlog) -> State:
    """The state with the residuals of the backlog's `changed` rows computed."""
    if not (predictor := state.parameters.predictor):
        return state
    learned = state.store.learned.take_any(changed.users)
    fresh = Backlog(changed.users, residuals_of(predictor.baseline, learned, changed.rows))
    return replace(state, residuals=state.residuals.with_rows(fresh) if state.residuals else fresh)


def unknown_entries(state: State, more: Events, users: Ids, items: Ids) -> Backlog:
    """The ratings or events of `more` that the store does not hold, with indices in `users` and `items`."""
    dated, store = state.dated(more), state.store
    indexed = dated.indexed(users, items)
    owners, rows = np.unique(indexed.users, return_inverse=True)
    new = replace(indexed, users=rows).grouped(len(owners))
    if more.are_ratings:
        return Backlog.of(owners, _changed_ratings(store.take(owners), new, is_dated=more.times is not None))
    new = new.distinct()
    if store.guests is not None:
        claimed = with_sessions_claimed(store, Backlog(owners, new), dated.guests(items))
        owners, new = claimed.users, claimed.rows
    # Most events are later than the whole backlog, and then need no look at it.
    earliest = np.inf if new.times is None else new.times.min(initial=np.inf)
    overlapping = (layer.take(owners) for layer in store.backlog_layers if layer.latest_time >= earliest)
    for held in (store.learned.take_any(owners), *overlapping):
        new = _unsent_events(held, new)
    return Backlog.of(owners, new)


def _changed_ratings(held: Histories, new: Histories, *, is_dated: bool) -> Histories:
    """`new` without what the same users' rows hold already. A correction that came with no time keeps the held time."""
    if not (is_held := new.among(held)).any():
        return new
    old, is_same = held.where(held.among(new)), is_held.copy()
    is_same[is_held] = old.values == new.values[is_held]
    if new.times is not None and old.times is not None:
        if is_dated:
            is_same[is_held] &= old.times == new.times[is_held]
        else:
            new.times[is_held] = old.times
    return new.where(~is_same)


def _unsent_events(held: Histories, new: Histories) -> Histories:
    """`new` without the events that are like a held one in everything, their time too, and so were sent before."""
    if new.times is None or held.times is None:
        return new
    if not (own := held.where(held.among(new) & among(held.times, np.sort(new.times)))).size:
        return new

    def identities(rows: Histories) -> pd.MultiIndex:
        details = (column for each in rows.details.values() for column in np.atleast_2d(each.T))
        return pd.MultiIndex.from_arrays([rows.keys(), rows.values, *details])

    return new.where(~identities(new).isin(identities(own)))


def as_stored(store: HistoryStore, events: Events) -> Events:
    """The events with only the columns that the store has, and without those whose event ids it holds."""
    lacking = dict.fromkeys(DETAILS.keys() & vars(events).keys() - store.learned.details.keys() - {"times"})
    events = replace(events, **lacking)  # type: ignore[arg-type]
    if events.ids is None:
        return events
    parts = [store.learned, store.guests, *(layer.rows for layer in store.backlog_layers)]
    is_held = np.any([each.has_ids(events.ids) for each in parts if each is not None], axis=0)
    return events.take(~is_held).without_unused_ids() if is_held.any() else events


def _with_recent_ratings_corrected(state: State, new: Backlog) -> tuple[State, Backlog]:
    """Learn at once those of `new` that correct the last refresh, while that can be undone, and return the rest."""
    parameters = state.parameters
    if not (parameters.predictor and (recent := parameters.predictor.recent)):
        return state, new
    if not (is_recent := new.rows.among(recent.earlier.take_any(new.users))).any():
        return state, new
    corrections = Backlog.of(new.users, new.rows.where(is_recent)).for_all(len(state.store.learned))
    state = learned_from(state, corrections, parameters.catalogue, is_streamed=False)
    return with_backlog(state, state.store.backlog), Backlog.of(new.users, new.rows.where(~is_recent))
