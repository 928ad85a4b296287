"""A model, with the log of an event store applied to it up to some position."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from osdl.core.checks import collected_warnings
from osdl.event_store.frames import frame_of, latest_features
from osdl.event_store.records import Erasure, Event, FeatureChange, Head
from osdl.event_store.store import Entry, EventStore
from osdl.model.updates.forgetting import without_users
from osdl.model.updates.live import with_live_events
from osdl.model.updates.stored import with_feature_rows
from osdl.serving.limits import Limits
from osdl.serving.live.admission import Admission, cause_of, failures
from osdl.serving.live.sessions import Sessions
from osdl.serving.served import ServedModel

_log = logging.getLogger(__name__)
_MOST_LOGGED = 20


@dataclass(frozen=True)
class View:
    """What requests read: a model that has the log up to `position`, and sessions, which may be a little further."""

    served: ServedModel
    position: int
    sessions: Sessions


class Replica:
    """A loaded model with the log applied to it, at first up to `head`. One thread at a time uses it.

    Attributes:
        revision: the store's at that time. Once that has changed, a new replica would differ from this one.
        skipped: how many events and rows of features the model could not take.
    """

    def __init__(self, loaded: ServedModel, store: EventStore, head: Head, limits: Limits) -> None:
        self.revision, self.skipped = head.revision, 0
        self._store, self._admission, self._state = store, Admission(loaded.state), loaded.state
        self._sessions = Sessions(limits.session_timeout, limits.max_session_events)
        self._position = min(loaded.state.schema.position_in(store.id), head.position)
        self._logged: set[str] = set()
        self._version = loaded.version
        # Those users' earlier events are gone from the log, so all of these erasures can come first.
        self._erased_until = head.position
        with collected_warnings():
            self._erase(self._position, head.position)
            self._state = with_live_events(self._state, frame_of([]))
            for role in ("item", "user"):  # the model may have been fitted from tables that lack these changes
                self._change_features(role, latest_features(store, role, self._position))
        self._resume_sessions(limits.session_timeout)
        self.view = View(loaded.after(self._state, may_reuse=False), self._position, self._sessions)
        self.advance(head.position)

    def _resume_sessions(self, timeout: float) -> None:
        """Restore the sessions that were going on at the model's position. It has learned their events already."""
        for events in self._store.events(self._store.position_before(self._position, timeout), self._position):
            faults = self._admission.faults(events)
            for index, event in enumerate(events):
                if index not in faults:
                    self._sessions.take(event)

    def advance(self, position: int) -> None:
        """Apply the log up to there, and renew `view`. If the store fails halfway, the next call goes on from there."""
        may_reuse = True
        try:
            with collected_warnings():  # the clients were told
                for entries in self._store.entries(self._position, position):
                    may_reuse &= not any(isinstance(each, Erasure) for each in entries)
                    self._apply(entries)
            self._position = max(self._position, position)
        finally:
            if self._position != self.view.position:
                served = self.view.served.after(self._state, may_reuse=may_reuse)
                self.view = View(served, self._position, self._sessions)

    def _apply(self, entries: list[Entry]) -> None:
        """Apply a page of the log, with each run of events and plain feature changes as one batch."""
        if not entries:
            return
        if any(isinstance(each, Erasure) and each.position > self._erased_until for each in entries):
            self._erase(self._erased_until, entries[-1].position)
            self._erased_until = entries[-1].position
        events: list[Event] = []
        plain: dict[str, dict[str, dict[str, Any]]] = {"item": {}, "user": {}}

        def flush() -> None:
            self._add_events(events)
            events.clear()
            for role, rows in plain.items():
                self._change_features(role, rows)
                rows.clear()

        for entry in entries:
            if isinstance(entry, Event):
                events.append(entry)
            elif isinstance(entry, FeatureChange) and self._is_plain(entry):
                for each, values in entry.rows.items():
                    plain[entry.role].setdefault(each, {}).update(values)
            elif isinstance(entry, FeatureChange):
                flush()
                self._change_features(entry.role, entry.rows)
        flush()
        self._position = entries[-1].position

    def _is_plain(self, change: FeatureChange) -> bool:
        """Whether it only sets numbers or flags, in columns and rows that the model has, as a change of stock does."""
        if (table := self._state.parameters.features.of(change.role)) is None:
            return False
        indices = (self._state.items if change.role == "item" else self._state.users).find(change.rows)
        cells = (cell for values in change.rows.values() for cell in values.items())
        has_rows = bool(np.all((indices >= 0) & (indices < len(table))))
        return has_rows and all(name in table.columns and isinstance(value, int | float) for name, value in cells)

    def _add_events(self, events: list[Event]) -> None:
        faults = self._admission.faults(events)
        rows: list[tuple[Event, bool]] = []  # with whether each counts in trends, which a guest's earlier ones have
        for index, event in enumerate(events):
            if index in faults:
                self._skip(f"the event at position {event.position}", faults[index])
            else:
                rows += ((each, each.position == event.position) for each in self._sessions.take(event))

        def add(part: Sequence[tuple[Event, bool]]) -> None:
            frame, is_counted = frame_of([each for each, _ in part]), np.array([each for _, each in part])
            self._state = with_live_events(self._state, frame, is_counted)

        for (event, _), error in failures(add, rows):
            self._skip(f"the event at position {event.position}", cause_of(error))

    def _change_features(self, role: str, rows: dict[str, dict[str, Any]]) -> None:
        def change(ids: Sequence[str]) -> None:
            self._state = with_feature_rows(self._state, role, {each: rows[each] for each in ids})

        for _, error in failures(change, list(rows)):
            self._skip(f"new features of one {role}", cause_of(error))

    def _erase(self, after: int, until: int) -> None:
        held, signed_in = self._state.store, self._sessions.users()
        # A large model's ids are read only if there is an erasure to look for.
        ids = chain(signed_in, (each for known in (held.users, held.held_out.users) for each in known.texts))
        if users := set(self._store.erased_among(ids, after, until)):
            self._state = without_users(self._state, sorted(users))
            self._sessions.end_those_of(users)

    def _skip(self, what: str, cause: str) -> None:
        self.skipped += 1
        if cause not in self._logged and len(self._logged) < _MOST_LOGGED:
            self._logged.add(cause)
            _log.warning("Version %s skips %s, and any like it. %s", self._version, what, cause)
