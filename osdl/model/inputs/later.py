"""Frames for a model that is already fitted: updates, histories, test rows and lists of ids."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import factorize_ids
from osdl.core.tables.columns import PAIR, is_frame
from osdl.core.tables.times import TimeForm
from osdl.model.inputs.arguments import with_ratings
from osdl.model.inputs.frames import RATED, events_of, ratings_of, warn_of_unmatched
from osdl.model.inputs.scales import check_near_model
from osdl.model.state import State


def rated_frame(state: State, frame: Any, name: str, y: Any = None) -> pd.DataFrame:
    """A pandas frame with user, item and rating, and time if there is one."""
    table = state.schema.frame(frame, name, RATED if y is None else PAIR, ["time"])
    return table if y is None else with_ratings(table, y, name)


def events_for(state: State, frame: Any, name: str, *, y: Any = None, allow_empty: bool = False) -> Events:
    """A frame's ratings or events, read as the model's training table was, and not far from its scale."""
    schema, timed = state.schema, state.feedback.has_order
    form = TimeForm(**schema.time_form)
    if not state.feedback.is_events:
        ratings = ratings_of(rated_frame(state, frame, name, y), name, allow_empty=allow_empty, timed=timed, form=form)
        check_near_model(ratings, name, state)
        return ratings
    if y is not None:
        raise OsdlError("This model learned from events, so it takes no y. Give their weights as a column.")
    kinds, had_weights = schema.event_weights, "weight" in schema.columns
    optional = ["time"] * timed + ["weight"] * (had_weights or bool(kinds)) + ["event"] * bool(kinds)
    table = schema.frame(frame, name, PAIR, optional)
    if "event" in table and not had_weights:  # with no kinds, as in shards, the weights stand for them
        table = table.drop(columns="weight", errors="ignore")
    events = events_of(table, name, kinds, allow_empty=allow_empty, form=form)
    if had_weights and "weight" not in table:  # then each event is a typical one
        return replace(events, values=events.values * np.float32(state.feedback.unit))
    return events


def given_history(state: State, history: Any) -> Events | None:
    if history is None:
        return None
    events = events_for(state, history, "history", allow_empty=True)
    warn_of_unmatched(events, state.users, state.items, "history")
    return events


def distinct_ids(state: State, ids: Any, name: str, role: str) -> list[str]:
    """The ids as text, from one id, a list or column of them, or a frame with a column for `role`."""
    if type(ids) in (str, int):
        return [str(ids)]
    if type(ids) is list and {str, int}.issuperset(map(type, ids)):  # pandas would take longer than a short list's work
        return list(dict.fromkeys(map(str, ids)))
    if is_frame(ids):
        ids = state.schema.frame(ids, name, [role])[role]
    indices, texts = factorize_ids([ids] if isinstance(ids, str | bytes) or not isinstance(ids, Iterable) else ids)
    if len(indices) and indices.min() < 0:
        raise OsdlError(f"Entry {indices.argmin()} of {name} is empty. Fill it in, or drop it.")
    return texts
