"""The content of an event store as pandas frames."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from osdl.core.id_types import INTEGER, are_whole_numbers, typed_ids
from osdl.core.tables.feedback import CONTEXT
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore

_NUMBERS = {"time": float, "weight": float, "rating": float, "position": int, "received": float}


def frame_of(events: Sequence[Event]) -> pd.DataFrame:
    """A column for each field of `Event`, and `context.NAME` for each name in a context. A missing text is None."""
    columns: dict[str, list[Any]] = {
        name: [event[index] for event in events] for index, name in enumerate(Event._fields)
    }
    contexts = columns.pop("context")
    for name in sorted({name for context in contexts if context for name in context}):
        columns[CONTEXT + name] = [context.get(name) if context else None for context in contexts]
    return pd.DataFrame({name: pd.Series(cells, dtype=_NUMBERS.get(name, object)) for name, cells in columns.items()})


def event_frame(store: EventStore, until: int | None = None) -> pd.DataFrame:
    """The events up to a position, as in `frame_of`. Users and items are integers if they were sent as such."""
    head = store.head()
    pages = [frame_of(page) for page in store.events(0, head.position if until is None else until)]
    frame = pd.concat(pages or [frame_of([])], ignore_index=True)
    for role, has_integers in (("user", head.has_integer_users), ("item", head.has_integer_items)):
        codes, texts = pd.factorize(frame[role])
        if has_integers and are_whole_numbers(list(texts)):
            ids = pd.Series(typed_ids(list(texts), INTEGER))
            if (codes < 0).any():  # as floats, long ids would lose digits
                ids = pd.Series([*ids.tolist(), None], dtype=object)
            frame[role] = ids.take(codes).reset_index(drop=True)
    return frame


def latest_features(store: EventStore, role: str, until: int | None = None) -> dict[str, dict[str, Any]]:
    """For each "item" or "user" whose features were changed, the latest value in each of the changed columns."""
    latest: dict[str, dict[str, Any]] = {}
    for change in store.feature_changes(0, store.head().position if until is None else until):
        if change.role == role:
            for each, values in change.rows.items():
                latest.setdefault(each, {}).update(values)
    return latest


def feature_frames(role: str, rows: dict[str, dict[str, Any]]) -> list[pd.DataFrame]:
    """Tables for `add_items` or `add_users`: one for each set of columns, as an empty cell would erase a value."""
    by_columns: dict[tuple[str, ...], list[str]] = {}
    for each, values in rows.items():
        by_columns.setdefault(tuple(sorted(values)), []).append(each)
    return [
        pd.DataFrame({role: pd.Series(ids, dtype=object)} | {name: [rows[x][name] for x in ids] for name in columns})
        for columns, ids in by_columns.items()
    ]
