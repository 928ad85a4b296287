"""The sessions that are going on. They follow from the log alone, so every worker has the same."""

from collections import OrderedDict
from collections.abc import Collection
from typing import NamedTuple

from osdl.event_store.records import Event

MOST_EVENTS = 100  # of one session


class Session(NamedTuple):
    """One session's state. It is immutable, so a request can read it while the log is applied.

    Attributes:
        received: when the store took its latest event.
        events: its latest events from before it signed in.
        user, signed_in_at: who has signed in to it last, and the position at which anyone first did.
    """

    received: float
    events: tuple[Event, ...] = ()
    user: str | None = None
    signed_in_at: int = 0


class Sessions:
    """An LRU cache of sessions, with up to `capacity` events. Each ends `timeout` seconds after its latest event."""

    def __init__(self, timeout: float, capacity: int) -> None:
        self._timeout, self._capacity = timeout, capacity
        self._by_id: OrderedDict[str, Session] = OrderedDict()  # the idlest first
        self._size = 0

    def __len__(self) -> int:
        return len(self._by_id)

    def get(self, session_id: str, now: float) -> Session | None:
        found = self._by_id.get(session_id)
        return found if found and now - found.received <= self._timeout else None

    def take(self, event: Event) -> list[Event]:
        """Take the log's next event, and return those that the model should get for it.

        The last is the event itself, with the session's user if it has none. If the session signs in with it, the
        session's earlier events come first, again, now as that user's.
        """
        self._end_sessions(event.received)
        if event.session is None:
            return [event]
        before = self._by_id.get(event.session)
        session = before._replace(received=event.received) if before else Session(event.received)
        if session.user is not None:
            session = session._replace(user=str(event.user or session.user))
            given = [event._replace(user=session.user)]
        elif event.user is not None:
            session = session._replace(user=str(event.user), signed_in_at=event.position)
            given = [*(each._replace(user=event.user) for each in session.events), event]
        else:
            session = session._replace(events=(*session.events, event)[-MOST_EVENTS:])
            given = [event]
        self._by_id[event.session] = session
        self._by_id.move_to_end(event.session)
        self._size += _size(session) - (_size(before) if before else 0)
        return given

    def _end_sessions(self, now: float) -> None:
        while self._by_id:
            session_id, idlest = next(iter(self._by_id.items()))
            if self._size <= self._capacity and now - idlest.received <= self._timeout:
                return
            self._end(session_id)

    def _end(self, session_id: str) -> None:
        self._size -= _size(self._by_id.pop(session_id))

    def end_those_of(self, users: Collection[str]) -> None:
        for session_id in [key for key, each in self._by_id.items() if each.user in users]:
            self._end(session_id)

    def users(self) -> set[str]:
        return {each.user for each in self._by_id.values() if each.user is not None}


def _size(session: Session) -> int:
    return max(len(session.events), 1)
