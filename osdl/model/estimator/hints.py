"""What a model remembers of the frames that it learned from, and how it uses that to read and answer later ones.

`State.hints` may hold:
    columns: for each role, its column's name in the training frame.
    named: for each role, the column that the user named.
    id_types: the type of the training frame's user and item ids.
    id_type: the estimator's argument of that name, unless it is "text".
    scale: a scale that the user gave after fitting.
    time_form: how the training frame's times were written, which a few later rows may not show.
    event_weights: the weight of each kind of event.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.id_types import INTEGER, TEXT
from osdl.core.ids import Ids
from osdl.core.tables.columns import Names, standard_frame
from osdl.model.state import State

ID_TYPES = ("text", "original", "integer")


def column_names(state: State) -> Names:
    return {**state.hints.get("columns", {}), **state.hints.get("named", {})}


def frame_for(state: State, frame: Any, name: str, roles: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """Any frame as a pandas one with the columns `roles`, found under the names that this model knows."""
    return standard_frame(frame, name, roles, column_names(state), optional)


def _id_type(state: State, role: str) -> str:
    wanted, came = state.hints.get("id_type", "text"), state.hints.get("id_types", {}).get(role)
    if wanted == "text":
        return TEXT
    if wanted == "original" and came:
        return came
    # A file's ids have no type, so they get the one that pandas would read them as.
    return INTEGER if (state.users if role == "user" else state.items).are_whole_numbers else TEXT


def id_column(state: State, role: str, ids: Ids, places: np.ndarray) -> Any:
    """The users or items at `places` of `ids`, in the type in which this model gives them back."""
    return ids.column(places, _id_type(state, role))
