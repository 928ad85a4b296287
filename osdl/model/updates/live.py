"""Keeping a model up to date without refitting it. Each event joins its user's history and the recent activity.

The result does not depend on how the events are batched, so servers that read one log give the same lists.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from osdl.core.checks import collected_warnings
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.extended_ids import with_new_ids
from osdl.core.ids import hashed_ids
from osdl.core.rows import among, pair_keys
from osdl.model.inputs.frames import ratings_of
from osdl.model.inputs.later import table_events, with_usable_weights
from osdl.model.inputs.scales import check_near_model
from osdl.model.state import State
from osdl.model.store import Backlog
from osdl.model.updates.recording import as_stored, recorded, unknown_entries
from osdl.ranking.feedback import CLOCK
from osdl.ranking.live.activity import Activity, Stream, latest_entries

_NAME, _GUEST = "the batch", "\0guest"
# An event that is dated further ahead would make all real ones look old.
_FUTURE_SECONDS = 86_400


def made_live(state: State, *, is_ahead: bool = False) -> State:
    """The state as a live one, with the recent activity counted from its latest events. A live one stays as it is."""
    if state.activity:
        return state
    store, feedback = state.store, state.feedback
    log = store.whole
    entries = np.sort(latest_entries(log, feedback))  # so that only these are copied, of a log that may be vast
    visitors = log.starts.searchsorted(entries, "right") - 1
    log = log.regrouped(np.array([0, len(entries)]), entries)
    if store.guests is not None:
        for guests in (store.guests, *(layer.guests for layer in store.backlog_layers)):
            log, visitors = log.followed_by(guests), np.append(visitors, np.asarray(guests.sessions))
    entries = latest_entries(log, feedback)
    stream = _credible(state, Stream.of(visitors[entries], log.regrouped(log.starts, entries), feedback))
    activity = Activity.before(stream, feedback).with_events(stream)
    return replace(state, activity=replace(activity, is_ahead=is_ahead))


def _credible(state: State, stream: Stream) -> Stream:
    """The stream without events that are dated far in the future."""
    if stream.times is None or state.feedback.timing != CLOCK:
        return stream
    return stream.take(stream.times < time.time() + _FUTURE_SECONDS)


def kept_up(state: State, more: Events, *, keeps_guests: bool = True) -> State:
    """With these ratings or events recorded, and nothing learned.

    Without `keeps_guests`, the events of guests only count as activity, and cannot be learned from later.
    """
    state.check_can_change()
    state, more = made_live(state), as_stored(state.store, more)
    users = with_new_ids(state.users, more.user_ids, keep_order=True)
    items = with_new_ids(state.items, more.item_ids, keep_order=True)
    new = unknown_entries(state, more if keeps_guests else more.take(more.users >= 0), users, items)
    if keeps_guests and not new.rows.size:
        return state
    dated = state.dated(more)
    visitors = np.append(users.find(more.user_ids), -1)[more.users]
    dated = replace(dated, users=visitors, items=items.find(more.item_ids)[more.items])
    if more.guest_sessions is not None:
        visitors = np.where(more.guest_sessions != 0, more.guest_sessions, visitors)
    is_new = _are_among(dated, new) | (not keeps_guests) & (more.users < 0)
    is_new &= True if more.is_counted is None else more.is_counted
    assert state.activity
    activity = state.activity.with_events(_credible(state, Stream.of(visitors, dated, state.feedback).take(is_new)))
    return recorded(replace(state.with_store(users=users, items=items), activity=activity), more, new)


def _are_among(events: Events, new: Backlog) -> np.ndarray:
    """Whether each event has the item and the time of a `new` entry and, unless it is a guest's, the pair of one."""
    entries = new.rows
    pairs = np.sort(pair_keys(entries.spread(new.users), entries.items))
    has_pair = (events.users < 0) | among(pair_keys(events.users, events.items), pairs)
    if events.times is None or entries.times is None:
        return has_pair & among(events.items, np.sort(entries.items))
    return has_pair & among(events.items + 1j * events.times, np.sort(entries.items + 1j * entries.times))


def with_live_events(state: State, frame: pd.DataFrame, is_counted: np.ndarray | None = None) -> State:
    """The state with a server's events recorded. With no events, it is only made live.

    Args:
        frame: with the roles' names as its columns, and times in seconds. A row with no user is a guest's, and is
            only counted, as the server keeps the sessions.
        is_counted: False for a guest's rows that come again, with the user who has signed in.
    """
    if not len(frame):
        return made_live(state)
    return kept_up(state, _server_events(state, frame, is_counted), keeps_guests=False)


def check_live_events(state: State, frame: pd.DataFrame) -> None:
    """Raise an OsdlError if `with_live_events` could not take these rows."""
    state.check_can_change()
    if len(frame):
        _server_events(state, frame, None)


def _server_events(state: State, frame: pd.DataFrame, is_counted: np.ndarray | None) -> Events:
    # Reading drops some rows and reorders others, so each row's number goes through it in place of its time.
    is_guest, schema = frame["user"].isna().to_numpy(), replace(state.schema, time_form={})
    table = frame.assign(user=frame["user"].astype(object).mask(is_guest, _GUEST), time=np.arange(len(frame)))
    with collected_warnings():
        if state.feedback.is_events:
            events = _read_events(replace(state, schema=schema), table)
        else:
            events = _read_ratings(state, table)
    rows = np.asarray(events.times).astype(int)
    users = np.where(is_guest[rows], -1, events.users)
    sessions = hashed_ids(frame["session"])[rows] * is_guest[rows] if is_guest.any() else None
    events = replace(
        events,
        users=users,
        times=frame["time"].to_numpy(np.float64)[rows],
        guest_sessions=sessions,
        is_counted=None if is_counted is None else np.asarray(is_counted, bool)[rows],
    )
    return events.without_unused_ids() if is_guest.any() else events


def _read_events(state: State, table: pd.DataFrame) -> Events:
    if "weight" in table and table["weight"].isna().any():  # such an event is a typical one, as in a table with none
        table = table.assign(weight=table["weight"].astype(float).fillna(state.feedback.unit))
    if state.schema.event_weights and "event" not in table:
        table = table.assign(event=None)
    return table_events(state, with_usable_weights(state.schema, table), _NAME, True, None)


def _read_ratings(state: State, table: pd.DataFrame) -> Events:
    if "rating" not in table or table["rating"].isna().any():
        raise OsdlError("This model learned from ratings, so each event needs a rating.")
    ratings = ratings_of(table, _NAME, timed=True)
    check_near_model(ratings, _NAME, state)
    return ratings
