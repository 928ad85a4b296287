"""Fitting a model to whatever the reader can read: files, shards, a database or an event store."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from osdl.core.tables.given_features import GivenFeatures
from osdl.data.ingest import with_features_of_shards
from osdl.data.readers.lists import with_features_read
from osdl.data.readers.options import ReadOptions
from osdl.fitting.frames import FitOptions, fit_frame
from osdl.fitting.parts import options_with_target, read_for_fitting, target_for
from osdl.model.estimator import OSDL
from osdl.model.inputs.frames import ratings_of
from osdl.model.state import State


def fit_sources(
    sources: Sequence[Any],
    validation: Any,
    options: FitOptions,
    features: GivenFeatures,
    reading: ReadOptions,
    say: Callable[[str], None],
) -> tuple[State, int]:
    """The model, and the number of rows that it was given to learn from."""
    features = with_features_of_shards(with_features_read(features, reading), sources)
    target = target_for(sources, options.target)
    parts = read_for_fitting(sources, validation, options_with_target(reading, target), say)
    state = fit_frame(
        parts.train,
        parts.validation,
        replace(options, target=target or None),
        features,
        named={},
        feedback=parts.feedback,
        event_weights=reading.event_weights if "event" in parts.train else None,
        scale=parts.scale,
    )
    if parts.later is not None:
        state = OSDL.from_state(state).partial_fit(parts.later).state_
    if parts.test is not None and not state.feedback.is_events:
        state = state.with_held_out(ratings_of(parts.test, "test", allow_empty=True))
    state = parts.remembered(state, reading)
    if store := next(filter(reading.is_event_store, sources), None):
        from osdl.model.updates.stored import having_learned  # which loads SQLAlchemy

        state = having_learned(state, store, parts.train.attrs["understood"]["store_position"])
    return state, len(parts.train) + (0 if parts.later is None else len(parts.later))
