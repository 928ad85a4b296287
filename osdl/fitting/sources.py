"""Fitting a model to whatever the reader can read: files, shards, a database or an event store."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from osdl.core.system.tasks import TaskRunner, running_tasks, task_runner
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.ingest import with_features_of_shards
from osdl.data.loaders import check_is_log
from osdl.data.readers.lists import with_features_read
from osdl.data.readers.options import ReadOptions
from osdl.distributed.jobs import run_on_ray
from osdl.fitting.frames import FitOptions, check_for_log, fit_inputs, rating_inputs
from osdl.fitting.logs import log_inputs
from osdl.fitting.parts import options_with_target, read_for_fitting, target_for
from osdl.model.estimator import OSDL
from osdl.model.inputs.frames import ratings_of
from osdl.model.state import State

# A fit of so many events takes minutes, and says how far it has come.
_MANY_EVENTS = 10_000_000


def fit_sources(
    sources: Sequence[Any],
    validation: Any,
    options: FitOptions,
    features: GivenFeatures,
    reading: ReadOptions,
    say: Callable[[str], None],
    *,
    workers: int | None = None,
    address: str | None = None,
) -> tuple[State, int]:
    """The model, and the number of rows that it was given to learn from. `workers` or `address` asks for Ray."""
    work = partial(_fit, sources, validation, options, features, reading, say)
    return work() if workers is None and address is None else run_on_ray(work, workers, address, say)


def _fit(
    sources: Sequence[Any],
    validation: Any,
    options: FitOptions,
    features: GivenFeatures,
    reading: ReadOptions,
    say: Callable[[str], None],
) -> tuple[State, int]:
    features = with_features_of_shards(with_features_read(features, reading), sources)
    options = replace(options, target=target_for(sources, options.target) or None)
    with tempfile.TemporaryDirectory(prefix="osdl-fit-") as scratch:
        parts = read_for_fitting(sources, validation, options_with_target(reading, options.target), say, Path(scratch))
        if isinstance(parts.train, list):
            check_for_log(options, parts.scale)
            weights = reading.event_weights if "event" in parts.train[0].columns else None
            given, rows = log_inputs(parts.train, parts.validation, weights, options.id_type, features, options.target)
        else:
            if task_runner().is_distributed:
                check_is_log(parts.feedback)
            given = rating_inputs(parts.train, parts.validation, options, features, named={}, scale=parts.scale)
            rows = len(parts.train)
    is_long = rows >= _MANY_EVENTS and not task_runner().is_distributed
    with running_tasks(TaskRunner(say)) if is_long else nullcontext():
        state = fit_inputs(given, options)
    if parts.later is not None:
        state, rows = OSDL.from_state(state).partial_fit(parts.later).state_, rows + len(parts.later)
    if parts.test is not None:
        state = state.with_held_out(ratings_of(parts.test, "test", allow_empty=True))
    state = parts.remembered(state, reading)
    if store := next(filter(reading.is_event_store, sources), None):
        from osdl.model.updates.stored import having_learned  # which loads SQLAlchemy

        state = having_learned(state, store, parts.store_position)
    return state, rows
