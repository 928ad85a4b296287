"""Frames for a model that is already fitted: updates, histories, test rows and lists of ids."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import factorize_ids
from osdl.core.tables.columns import PAIR, column_names, find_columns, is_frame, opened, picked, standard_frame
from osdl.core.tables.event_weights import listed_kinds, sounds_negative, unweighted
from osdl.core.tables.feedback import EVENT_ROLES
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import TimeForm
from osdl.model.inputs.arguments import with_ratings
from osdl.model.inputs.frames import RATED, events_of, ratings_of, warn_of_unmatched
from osdl.model.inputs.renamed import renamed_columns
from osdl.model.inputs.scales import check_near_model
from osdl.model.schema import Schema
from osdl.model.state import State


def rated_frame(state: State, frame: Any, name: str, y: Any = None) -> pd.DataFrame:
    """A pandas frame with user, item and rating, and time if there is one."""
    table = state.schema.frame(frame, name, RATED if y is None else PAIR, ["time"])
    return table if y is None else with_ratings(table, y, name)


def events_for(
    state: State, frame: Any, name: str, *, y: Any = None, allow_empty: bool = False, default_kind: int | None = 0
) -> Events:
    """A frame's ratings or events, read as the model's training table was, and not far from its scale.

    If the model has a target, events that come with no kinds get `default_kind`, or with None are refused.
    """
    schema, timed = state.schema, state.feedback.has_order
    if not state.feedback.is_events:
        table, form = rated_frame(state, frame, name, y), TimeForm(**schema.time_form)
        ratings = ratings_of(table, name, allow_empty=allow_empty, timed=timed, form=form)
        check_near_model(ratings, name, state)
        return ratings
    if y is not None:
        raise OsdlError("This model learned from events, so it takes no y. Give their weights as a column.")
    return table_events(state, _event_frame(state, frame, name), name, allow_empty, default_kind)


def table_events(state: State, table: pd.DataFrame, name: str, allow_empty: bool, default_kind: int | None) -> Events:
    """As `events_for`, of events whose columns have their roles' names."""
    schema = state.schema
    events = events_of(table, name, schema, allow_empty=allow_empty)
    _check_new_kinds(state, events, name)
    if schema.target and events.kinds is not None and np.any(events.kinds < 0):
        if default_kind is None:
            raise OsdlError(
                f"{name} has events with no kind, which a model with a target needs. Give each one's kind in the "
                f"column {schema.names['event']!r}."
            )
        events = replace(events, kinds=np.where(events.kinds < 0, np.int16(default_kind), events.kinds))
    if "weight" in schema.columns and "weight" not in table:  # then each event is a typical one
        return replace(events, values=events.values * np.float32(state.feedback.unit))
    return events


def _event_frame(state: State, frame: Any, name: str) -> pd.DataFrame:
    """A pandas frame with a column for each role that the model and the table both have."""
    schema, frame = state.schema, unweighted(opened(frame, name, PAIR))[0]
    roles = [role for role in schema.columns if role not in PAIR and (role != "time" or state.feedback.has_order)]
    optional = list(dict.fromkeys([*["time"] * state.feedback.has_order, *roles, *EVENT_ROLES]))
    present, names = column_names(frame), dict(schema.names)
    found = find_columns(frame, name, (), names, [*PAIR, "time", *optional])
    if (missing := {role: names[role] for role in roles if role not in found}) and len(present) > len(found):
        unused = [each for each in present if each not in found.values() and present.count(each) == 1]
        columns = picked(frame, {each: each for each in unused})[unused]
        names |= renamed_columns(columns, name, missing, [*schema.kinds, *schema.event_weights])
    if "user" not in found and "session" in found and isinstance(frame, pd.DataFrame) and not any(frame.index.names):
        frame = frame.assign(**{names["user"]: None})
    return with_usable_weights(schema, standard_frame(frame, name, PAIR, names, optional))


def with_usable_weights(schema: Schema, table: pd.DataFrame) -> pd.DataFrame:
    """The table with only as much of its `weight` column as a model that was fitted with none can use."""
    if "weight" not in table or "weight" in schema.columns:
        return table
    if schema.event_weights:  # the weights of `read_events` hold those of the kinds already
        return table.drop(columns="weight") if "event" in table else table
    # All its events counted alike, so only the sign can be heeded.
    return table.assign(weight=np.sign(pd.to_numeric(table["weight"], errors="coerce").fillna(1).astype(float)))


def _check_new_kinds(state: State, events: Events, name: str) -> None:
    """Warn of new kinds of event, which count for their items. Refuse those that sound negative, such as "hide"."""
    schema = state.schema
    if schema.event_weights or not (new := events.kind_names[len(schema.kinds) :]):
        return
    if negative := list(filter(sounds_negative, new)):
        raise OsdlError(
            f"{name} has events of the kind {negative[0]!r}, which this model has no weight for, so they would count "
            "for their items. Leave them out, or give the kinds weights, with event_weights= when you fit or with "
            "--event-weights."
        )
    if schema.kinds or len(new) > 1:
        counted = "as evidence only" if schema.target else "like any other"
        warn(
            f"{name} has kinds of event that are new to the model ({listed_kinds(new)}). They count {counted}.",
            ReadWarning,
        )


def evidence_kind(state: State) -> int:
    """The kind of an event in a history or a visit that names none: the commonest that is not the target."""
    return state.feedback.target if state.feedback.kinds > state.feedback.target else 0


def given_history(state: State, history: Any) -> Events | None:
    if history is None:
        return None
    events = events_for(state, history, "history", allow_empty=True, default_kind=evidence_kind(state))
    warn_of_unmatched(events, state.users, state.items, "history")
    return events


def distinct_ids(state: State, ids: Any, name: str, role: str) -> list[str]:
    """The ids as text, from one id, a list or column of them, or a frame with a column for `role`."""
    return factorized_ids(state, ids, name, role)[1]


def factorized_ids(state: State, ids: Any, name: str, role: str) -> tuple[np.ndarray, list[str]]:
    """Each entry's index among the `distinct_ids`, and those ids."""
    if isinstance(ids, str | bytes) or not (isinstance(ids, Iterable) or is_frame(ids)):
        ids = [ids]
    if type(ids) is list and {str, int}.issuperset(map(type, ids)):  # pandas would take longer than a short list's work
        seen: dict[str, int] = {}
        return np.array([seen.setdefault(str(each), len(seen)) for each in ids], int), list(seen)
    if is_frame(ids):
        ids = state.schema.frame(ids, name, [role])[role]
    indices, texts = factorize_ids(ids)
    if len(indices) and indices.min() < 0:
        raise OsdlError(f"Entry {indices.argmin()} of {name} is empty. Fill it in, or drop it.")
    return indices, texts
