"""The item and user features of a retraining: the model's own, then any newer tables, then the store's changes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import examples
from osdl.core.tables.given_features import GivenFeatures
from osdl.core.tables.scale import ReadWarning
from osdl.model.estimator import OSDL
from osdl.model.refitting import Described
from osdl.model.state import State
from osdl.model.updates.forgetting import without_users
from osdl.model.updates.stored import with_feature_rows
from osdl.retraining.stored import Stored


def with_stored_changes(state: State, stored: Stored, after: int) -> State:
    """The model with the store's latest features, and without the users whom it erased after that position."""
    if erased := stored.erased_among({*state.users.texts, *state.store.held_out.users.texts}, after):
        state = without_users(state, sorted(erased))
    for role, rows in stored.features.items():
        state = _with_usable_rows(state, role, rows)
    return state


def _with_usable_rows(state: State, role: str, rows: dict[str, dict[str, Any]]) -> State:
    """The model with these rows of features. As in a server, any that it cannot take are skipped, with a warning."""
    try:
        return with_feature_rows(state, role, rows)
    except OsdlError as error:
        if len(rows) < 2:
            warn(f"The store's features of the {role} {examples(list(rows))} were left out. {error}", ReadWarning)
            return state
    pairs = list(rows.items())
    for half in (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]):
        state = _with_usable_rows(state, role, dict(half))
    return state


def features_of(states: Sequence[State], given: GivenFeatures, stored: Stored | None) -> Described:
    """For each role, the features of the first of `states` that has any, with those of `given` on top."""
    described = {}
    for role in ("item", "user"):
        state = next((each for each in states if each.parameters.features.of(role)), states[0])
        if role in given.tables:
            model = OSDL.from_state(state)
            state = (model.add_items if role == "item" else model.add_users)(*given.tables[role]).state_
            state = with_stored_changes(state, stored, 0) if stored else state
        if table := state.parameters.features.of(role):
            rows = np.flatnonzero(np.any([column.filled for column in table.columns.values()], axis=0))
            described[role] = (state.items if role == "item" else state.users).texts[rows].tolist(), table.take(rows)
    return described
