"""What a model takes from an event store beside its events: changes of features, erasures, and its position."""

from dataclasses import replace
from typing import Any

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.scale import ReadWarning
from osdl.event_store.database import Location
from osdl.event_store.frames import feature_frames, latest_features
from osdl.event_store.store import EventStore
from osdl.features.reading import ParsedTable
from osdl.model.state import State
from osdl.model.updates.features import with_features
from osdl.model.updates.forgetting import without_users


def with_feature_rows(state: State, role: str, rows: dict[str, dict[str, Any]]) -> State:
    """The state with a `FeatureChange`'s rows. Raises an OsdlError if the model or its rules cannot take them."""
    for frame in feature_frames(role, rows):
        known, held = state.ids_of(role), state.parameters.features.of(role)
        state = with_features(state, role, ParsedTable.of(frame, {role: "id"}, role, known, role, held))
    state.stored_rules  # noqa: B018
    return state


def having_learned(state: State, location: Location, position: int) -> State:
    """Finish a model that was fitted on a store's events up to `position`: apply its erasures and features too."""
    with EventStore(location) as store:
        # An erased user may still have come in by a table of features, or by the validation rows.
        erased = store.erased_among({*state.users.texts, *state.store.held_out.users.texts}, 0, position)
        if gone := [user for user in erased if not state.store.take(state.users.find([user])).size]:
            state = without_users(state, gone)
        changes = {role: latest_features(store, role, position) for role in ("item", "user")}
    for role, rows in changes.items():
        try:
            state = with_feature_rows(state, role, rows)
        except OsdlError as error:
            warn(f"The {role} features in {store.name} were left out. {error}", ReadWarning)
    return replace(state, schema=replace(state.schema, store_id=store.id, store_position=position))
