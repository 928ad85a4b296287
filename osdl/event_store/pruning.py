"""Deleting what is old from an event store, and counting what it holds."""

import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, bindparam, delete, func, select, update

from osdl.event_store import tables
from osdl.event_store.store import EventStore

# Rows are deleted in many small transactions, between which servers get their turn to write.
_ROWS, _PAUSE_SECONDS = 5000, 0.02


class Pruned(NamedTuple):
    """How many rows were deleted. `unlearned` old events were kept, as they lie beyond the given position."""

    events: int
    lists: int
    feature_rows: int
    unlearned: int


def prune(store: EventStore, before: float, until: int) -> Pruned:
    """Delete the lists from before a time, and those events from before it that lie up to the position `until`.

    Erasures stay, and so does each feature's latest value.
    """
    events, lists, erased = tables.events, tables.lists, tables.erased_events
    deleted_events = deleted_lists = 0
    for old, last in _in_parts(store, events.c.position, (events.c.time < before) & (events.c.position <= until)):
        with store.locked() as (connection, head):
            deleted_events += connection.execute(delete(events).where(old)).rowcount
            changes = {"revision": head.revision + 1, "pruned_position": max(head.pruned_position, last)}
            connection.execute(update(tables.head), changes)
    for old, _ in _in_parts(store, lists.c.number, lists.c.time < before):
        with store.locked() as (connection, _head):
            deleted_lists += connection.execute(delete(lists).where(old)).rowcount
    with store.locked() as (connection, _head):
        connection.execute(delete(erased).where(erased.c.received < before))
    unlearned = store.rows(select(func.count()).where(events.c.time < before, events.c.position > until))[0][0]
    return Pruned(deleted_events, deleted_lists, _prune_features(store, until), unlearned)


def _in_parts(store: EventStore, key: ColumnElement[int], condition: Any) -> Iterator[tuple[Any, int]]:
    """Conditions that each hold for a few of the rows which meet `condition`, and the last key of those rows."""
    after = 0
    while keys := store.rows(select(key).where(condition, key > after).order_by(key).limit(_ROWS)):
        yield condition & key.between(keys[0][0], keys[-1][0]), keys[-1][0]
        after = keys[-1][0]
        time.sleep(_PAUSE_SECONDS)


def _prune_features(store: EventStore, until: int) -> int:
    """Delete the rows whose every value was replaced by a later one up to `until`."""
    table, replaced = tables.features, []
    later_names: dict[tuple[str, str], set[str]] = defaultdict(set)
    for change in reversed(store.feature_changes(0, until)):
        for each, values in change.rows.items():
            if values.keys() <= later_names[change.role, each]:
                replaced.append({"at": change.position, "of": each})
            later_names[change.role, each].update(values)
    one_row = delete(table).where(table.c.position == bindparam("at"), table.c.id == bindparam("of"))
    for first in range(0, len(replaced), _ROWS):
        with store.locked() as (connection, head):
            connection.execute(one_row, replaced[first : first + _ROWS])
            connection.execute(update(tables.head), {"revision": head.revision + 1})
        time.sleep(_PAUSE_SECONDS)
    return len(replaced)


def summary(store: EventStore) -> dict[str, Any]:
    """What `osdl events info` prints. Times are in seconds, or None if there are no events."""
    head, events = store.head(), tables.events
    count, first, last = store.rows(select(func.count(), func.min(events.c.time), func.max(events.c.time)))[0]
    others = {"feature_rows": tables.features, "erasures": tables.erasures, "lists": tables.lists}
    return {
        "store": store.name,
        "store_id": store.id,
        "format_version": head.format_version,
        "position": head.position,
        "pruned_position": head.pruned_position,
        "events": count,
        "first_time": first,
        "last_time": last,
        **{name: store.rows(select(func.count()).select_from(table))[0][0] for name, table in others.items()},
    }
