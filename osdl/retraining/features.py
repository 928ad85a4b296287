"""The item and user features of a retraining: the model's own, then any newer tables, then the store's changes."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.given_features import GivenFeatures
from osdl.core.tables.scale import ReadWarning
from osdl.model.estimator import OSDL
from osdl.model.refitting import Described
from osdl.retraining.stored import Stored


def with_stored_changes(model: OSDL, stored: Stored, after: int) -> OSDL:
    """A copy with the store's latest features, and without the users whom it erased after that position."""
    model, state = copy.copy(model), model.state_
    held = dict.fromkeys([*state.users.texts, *state.store.held_out.users.texts])
    if erased := stored.erased_among(held, after):
        model.forget(erased)
    for role, frames in stored.features.items():
        for frame in frames:
            try:
                _add(model, role, frame)
            except OsdlError as error:  # they were sent to another model
                warn(f"The store's changes to {len(frame):,} {role}s were left out. {error}", ReadWarning)
    return model


def features_of(models: Sequence[OSDL], given: GivenFeatures, stored: Stored | None) -> Described:
    """For each role, the features of the first of `models` that has any, with those of `given` on top."""
    described = {}
    for role in ("item", "user"):
        model = next((each for each in models if each.state_.parameters.features.of(role)), models[0])
        if role in given.tables:
            _add(model := copy.copy(model), role, *given.tables[role])
            model = with_stored_changes(model, stored, 0) if stored else model
        state = model.state_
        if table := state.parameters.features.of(role):
            rows = np.flatnonzero(np.any([column.filled for column in table.columns.values()], axis=0))
            described[role] = (state.items if role == "item" else state.users).texts[rows].tolist(), table.take(rows)
    return described


def _add(model: OSDL, role: str, table: Any, kinds: Any = None) -> None:
    (model.add_items if role == "item" else model.add_users)(table, kinds)
