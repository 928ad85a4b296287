"""Writing to an event store, and reading it in order."""

import hashlib
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from operator import attrgetter
from typing import Any, Self

from sqlalchemy import Column, Connection, delete, insert, inspect, select, union, update

from osdl.core.errors import OsdlError, check_format_version
from osdl.core.ids import id_text, without_point
from osdl.event_store import tables
from osdl.event_store.database import AS_A_SOURCE, Location, Sqlite, StoreUnavailableError, database_at
from osdl.event_store.records import Erasure, Event, FeatureChange, Head, ShownList, is_storable

Entry = Event | FeatureChange | Erasure
PAGE_ROWS = 20_000
_MOST_PARAMETERS = 10_000
_END = 2**63 - 1


class EventStore:
    """An open store, which any threads may share. `name` is its location without any password.

    With `create`, one is made if there is none. A method that cannot reach it raises `StoreUnavailableError`.
    """

    def __init__(self, location: Location, *, create: bool = False) -> None:
        self.database = database_at(location)
        self.name = self.database.name
        try:
            self.id = self._opened_id(create)
        except BaseException:
            self.close()
            raise

    def _opened_id(self, create: bool) -> str:
        names = self.database.table_names()
        if tables.head.name not in names:
            if names and isinstance(self.database, Sqlite):
                mend = "Give the store a file of its own." if create else AS_A_SOURCE
                raise OsdlError(f"{self.name} is a database, but no event store. {mend}")
            if not create:
                raise OsdlError(
                    f"There is no event store at {self.name}. `osdl serve --events` makes one. {AS_A_SOURCE}"
                )
            with self.database.creating() as connection:
                if not inspect(connection).has_table(tables.head.name):
                    tables.metadata.create_all(connection)
                    connection.execute(insert(tables.head), Head(uuid.uuid4().hex, tables.FORMAT_VERSION)._asdict())
        with self.database.reading() as connection:
            store_id, version = connection.execute(select(tables.head.c.store_id, tables.head.c.format_version)).one()
        check_format_version(f"The event store {self.name}", version, tables.FORMAT_VERSION)
        return store_id

    def close(self) -> None:
        self.database.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def head(self) -> Head:
        """The store's head. Every entry up to its position can be read, and no other will ever come before it."""
        with self.database.reading() as connection:
            return self._own(Head(*connection.execute(select(tables.head)).one()))

    def _own(self, head: Head) -> Head:
        if head.store_id != self.id:
            raise StoreUnavailableError(f"The event store {self.name} was replaced by another. Start the server again.")
        return head

    @contextmanager
    def locked(self) -> Iterator[tuple[Connection, Head]]:
        """The transaction of the only writer, and the head, whose `received` is the present."""
        with self.database.writing() as connection:
            head = self._own(Head(*connection.execute(select(tables.head).with_for_update()).one()))
            yield connection, head._replace(received=max(head.received, time.time()))

    def append(self, events: Sequence[Event]) -> list[bool]:
        """Add events durably, all or none. Returns whether each was new, which one with a known id is not."""
        with self.locked() as (connection, head):
            known = self._known_ids(connection, head, [each.event_id for each in events if each.event_id])
            rows: list[dict[str, Any]] = []
            are_new = []
            for event in events:
                are_new.append(event.event_id not in known)
                if are_new[-1]:
                    rows.append(_row_of(event, head.position + len(rows) + 1, head.received))
                if event.event_id:
                    known.add(event.event_id)
            if rows:
                self.database.insert_many(connection, tables.events, rows)
                _move_head(
                    connection,
                    head,
                    len(rows),
                    has_integer_users=head.has_integer_users or any(isinstance(each.user, int) for each in events),
                    has_integer_items=head.has_integer_items or any(isinstance(each.item, int) for each in events),
                )
        return are_new

    def _known_ids(self, connection: Connection, head: Head, ids: list[str]) -> set[str]:
        known = _present(connection, tables.events.c.event_id, ids)
        if head.revision:
            by_digest = {self.digest(each): each for each in ids}
            known |= {by_digest[each] for each in _present(connection, tables.erased_events.c.digest, list(by_digest))}
        return known

    def change_features(self, role: str, rows: Mapping[str, Mapping[str, Any]]) -> None:
        """Add a `FeatureChange` durably."""
        with self.locked() as (connection, head):
            shared = {"position": head.position + 1, "received": head.received, "role": role}
            connection.execute(insert(tables.features), [shared | {"id": x, "features": rows[x]} for x in rows])
            _move_head(connection, head, 1)

    def erase(self, user: str) -> int:
        """Delete a user's events, features and lists, and those of their sessions. Returns the number of events.

        The erasure joins the log, so that servers and later fits leave the user out too. Later events start afresh.
        """
        events, lists, features = tables.events, tables.lists, tables.features
        ids = [each for each in (without_point(user), f"{without_point(user)}.0") if is_storable(each)]
        with self.locked() as (connection, head):
            sessions = union(*(select(each.c.session).where(each.c.user.in_(ids)) for each in (events, lists)))
            as_guest = {each: each.c.user.is_(None) & each.c.session.in_(sessions) for each in (events, lists)}
            connection.execute(delete(lists).where(as_guest[lists]))
            event_ids: list[str | None] = []
            for theirs in (as_guest[events], events.c.user.in_(ids)):
                event_ids += connection.scalars(delete(events).where(theirs).returning(events.c.event_id))
            connection.execute(delete(lists).where(lists.c.user.in_(ids)))
            connection.execute(delete(features).where(features.c.role == "user", features.c.id.in_(ids)))
            if digests := [{"digest": self.digest(each), "received": head.received} for each in event_ids if each]:
                connection.execute(insert(tables.erased_events), digests)
            erasure = {"position": head.position + 1, "received": head.received, "digest": self.user_digest(user)}
            connection.execute(insert(tables.erasures), erasure)
            _move_head(connection, head, 1, revision=head.revision + 1)
        with suppress(StoreUnavailableError):  # the erasure itself is durable
            self.database.scrub()
        return len(event_ids)

    def digest(self, text: str) -> str:
        return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=16, key=self.id.encode()).hexdigest()

    def user_digest(self, user: Any) -> str:
        return self.digest(without_point(id_text(user)))

    def erasures(self, after: int = 0, until: int = _END) -> list[Erasure]:
        table = tables.erasures
        query = select(table.c.position, table.c.digest).where(table.c.position.between(after + 1, until))
        return [Erasure(*row) for row in self.rows(query.order_by(table.c.position))]

    def erased_among(self, users: Iterable[Any], after: int = 0, until: int = _END) -> list[Any]:
        """Those of these distinct ids that were erased between the two positions."""
        digests = {each.digest for each in self.erasures(after, until)}
        return [user for user in users if self.user_digest(user) in digests] if digests else []

    def events(self, after: int = 0, until: int = _END) -> Iterator[list[Event]]:
        """The events after one position and up to another, in pages. Between pages, the database is not held."""
        table = tables.events
        query = select(*(table.c[name] for name in Event._fields)).order_by(table.c.position).limit(PAGE_ROWS)
        while after < until and (rows := self.rows(query.where(table.c.position.between(after + 1, until)))):
            yield (page := list(map(Event._make, rows)))
            after = page[-1].position if len(page) == PAGE_ROWS else until

    def position_before(self, position: int, seconds: float) -> int:
        """The position of the latest event that came over `seconds` before the last one up to `position`, or 0."""
        column, received = tables.events.c.position, tables.events.c.received
        backwards = select(column, received).where(column <= position).order_by(column.desc()).limit(1)
        last = self.rows(backwards)
        found = last and self.rows(backwards.where(received < last[0].received - seconds))
        return found[0].position if found else 0

    def feature_changes(self, after: int = 0, until: int = _END) -> list[FeatureChange]:
        table = tables.features
        query = select(table).where(table.c.position.between(after + 1, until)).order_by(table.c.position)
        return [
            FeatureChange(position, role, dict(sorted((row.id, row.features) for row in rows)))
            for (position, role), rows in groupby(self.rows(query), attrgetter("position", "role"))
        ]

    def entries(self, after: int, until: int) -> Iterator[list[Entry]]:
        """The whole log after one position and up to another, in order and in pages."""

        def with_others(events: list[Event], end: int) -> list[Entry]:
            if len(events) == end - after:  # every position is an event's
                return list(events)
            others: list[Entry] = [*self.feature_changes(after, end), *self.erasures(after, end)]
            return sorted([*events, *others], key=attrgetter("position"))

        for events in self.events(after, until):
            yield with_others(events, events[-1].position)
            after = events[-1].position
        if after < until:
            yield with_others([], until)

    def add_lists(self, shown: Sequence[ShownList]) -> None:
        """Record lists, apart from those of users who were erased since they were shown."""
        if not shown:
            return
        table = tables.erasures
        since = select(table.c.digest, table.c.received).where(table.c.received >= min(each.time for each in shown))
        with self.locked() as (connection, _):
            if erased := {row.digest: row.received for row in connection.execute(since.order_by(table.c.position))}:
                shown = [x for x in shown if x.user is None or x.time > erased.get(self.user_digest(x.user), 0)]
            if shown:
                connection.execute(insert(tables.lists), [each._asdict() for each in shown])

    def lists(self, since: float | None = None, until: float | None = None) -> Iterator[list[ShownList]]:
        """The lists that were shown from one time and before another, in pages, in about the order of their times."""
        table, last = tables.lists, 0
        query = select(table.c.number, *(table.c[name] for name in ShownList._fields))
        query = query if since is None else query.where(table.c.time >= since)
        query = query if until is None else query.where(table.c.time < until)
        while rows := self.rows(query.where(table.c.number > last).order_by(table.c.number).limit(PAGE_ROWS)):
            yield [ShownList._make(row[1:]) for row in rows]
            last = rows[-1].number

    def rows(self, query: Any) -> Sequence[Any]:
        """The whole result of a query of `tables`."""
        with self.database.reading() as connection:
            return connection.execute(query).all()


def _row_of(event: Event, position: int, received: float) -> dict[str, Any]:
    return event._asdict() | {
        "item": str(event.item),
        "user": None if event.user is None else str(event.user),
        # To the microsecond, as in shards, so that a model which was fitted on those knows the event again.
        "time": round(received if event.time is None else event.time, 6),
        "position": position,
        "received": received,
    }


def _move_head(connection: Connection, head: Head, entries: int, **changes: Any) -> None:
    connection.execute(update(tables.head), {"position": head.position + entries, "received": head.received, **changes})


def _present(connection: Connection, column: Column[str], values: list[str]) -> set[str]:
    """Those of `values` that the column holds."""
    parts = (values[first : first + _MOST_PARAMETERS] for first in range(0, len(values), _MOST_PARAMETERS))
    return {each for part in parts for each in connection.scalars(select(column).where(column.in_(part)))}
