"""What a query adds to its users' histories: the visit or basket that is going on, and its context."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import FallbackWarning, OsdlError, suggest
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.tables.columns import find_columns, is_frame, opened
from osdl.core.tables.feedback import CONTEXT
from osdl.core.tables.times import has_clock
from osdl.model.inputs.frames import context_hashes
from osdl.model.inputs.later import events_for, evidence_kind, factorized_ids
from osdl.model.state import State
from osdl.ranking.feedback import BASKETS, CLOCK

# The user of a visit that holds for everyone who is asked for.
ANYONE = "visitor"


def recent_events(state: State, recent: Any, name: str = "recent") -> Events | None:
    """A visit's events, from item ids or a frame. Unless that has a column of users, they are those of `ANYONE`."""
    if recent is None:
        return None
    if isinstance(recent, Mapping):
        raise OsdlError(f"{name} cannot be a mapping. Give item ids, or a DataFrame with a column of items.")
    if not is_frame(recent):
        events = _typical_events(state, *factorized_ids(state, recent, name, "item"))
    else:
        frame = opened(recent, name, ["item"])
        if not find_columns(frame, name, (), state.schema.names, ["user"]):
            frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()
            frame = frame.assign(**{state.schema.names.get("user", "user"): ANYONE})
        events = events_for(state, frame, name, allow_empty=True, default_kind=evidence_kind(state))
    state.items.match(events.item_ids, f"items in {name}")
    return events


def _typical_events(state: State, items: np.ndarray, item_ids: list[str]) -> Events:
    """An event of the commonest kind, or the highest rating, for each of `items`, which are indices in `item_ids`."""
    count, schema, kind = len(items), state.schema, evidence_kind(state)
    if state.predictor:
        value = state.predictor.baseline.high
    elif "weight" in schema.columns:
        value = state.feedback.unit
    else:  # an id always speaks for its item, even where most events are skips
        value = abs(schema.event_weights.get(schema.kinds[kind], 1)) if schema.kinds else 1
    details = state.store.learned.details
    columns: dict[str, Any] = {name: np.zeros((count, *x.shape[1:]), x.dtype) for name, x in details.items()}
    columns |= {"times": None} | ({"kinds": np.full(count, kind, np.int16)} if "kinds" in columns else {})
    users, values = np.zeros(count, np.int32), np.full(count, value, np.float32)
    return Events(users, [ANYONE], items, item_ids, values, **columns, are_ratings=state.store.are_ratings)


def with_recent(state: State, histories: Histories, users: Ids, recent: Events) -> Histories:
    """Each user's history, and then their current session. Undated events come after all else that is known."""
    is_dated = recent.times is not None and (state.feedback.timing != CLOCK or has_clock(recent.times))
    recent = state.dated(recent)
    if not is_dated and recent.times is not None and state.feedback.sessions == BASKETS:
        recent = replace(recent, times=np.full(len(recent.times), state.now + 1))
    if recent.user_ids == [ANYONE]:
        rows = recent.histories(Ids([ANYONE]), state.items).take(np.zeros(len(users), int))
    else:
        rows = recent.histories(users, state.items)
    rows = rows.where(rows.items >= 0)
    if not is_dated and rows.times is not None and histories.times is not None:
        ahead = np.maximum(histories.reduce(histories.times, np.maximum) - state.now, 0)
        rows = replace(rows, times=rows.times + rows.spread(ahead))
    earlier = replace(histories, is_current=np.zeros(histories.size, bool))
    rows = replace(rows, is_current=np.ones(rows.size, bool))
    # Of an event that is in both, the first is kept, and of two ratings the second.
    joined = earlier.merged(rows) if recent.are_ratings else rows.with_events(earlier)
    return replace(joined, **histories.row_details)


def with_context(state: State, histories: Histories, users: Ids, context: Any) -> Histories:
    """The histories with a query's `context`: a mapping that holds for all users, or a frame with a row for each."""
    if context is None or (isinstance(context, Mapping) and not context):
        return histories
    columns = [role.removeprefix(CONTEXT) for role in state.schema.context_roles]
    if not columns:
        raise OsdlError("This model has no context. Name its columns with context_columns= when you fit it.")
    contexts = np.zeros((len(users), len(columns)), np.int64)
    if is_frame(context):
        table = state.schema.frame(context, "context", ["user"], state.schema.context_roles)
        rows = users.locate(table["user"])
        for column, role in enumerate(state.schema.context_roles):
            contexts[rows[rows >= 0], column] = context_hashes(table[role])[rows >= 0] if role in table else 0
    elif isinstance(context, Mapping):
        for name, value in context.items():
            if name not in columns:
                raise OsdlError(f"context names {name!r:.60}, which is no context column. {suggest(name, columns)}")
            contexts[:, columns.index(name)] = _one_context(state, columns.index(name), name, value)
    else:
        raise OsdlError(f'context must map columns to values, as in {{"device": "phone"}}, not be {context!r:.60}.')
    return replace(histories, query_contexts=contexts)


def _one_context(state: State, column: int, name: str, value: Any) -> int:
    values = value if isinstance(value, list | tuple) else [value]
    if len(values) != 1 or not (values[0] is None or pd.api.types.is_scalar(values[0])):
        raise OsdlError(f"context[{name!r}] must be one value, not {value!r:.60}.")
    code = int(context_hashes(values)[0])
    signal: Any = state.ranker and state.ranker.generator.signals.get("context")
    if code and column in state.feedback.contexts and not signal.knows(column, code):
        warn(f"The model has seen no {name} {values[0]!r:.60}, so that context was left out.", FallbackWarning)
    return code
