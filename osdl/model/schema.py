"""What a model remembers of the tables that it learned from, so that it reads later ones alike and answers in kind."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from osdl.core.id_types import INTEGER, TEXT
from osdl.core.ids import Ids
from osdl.core.tables.columns import Names, standard_frame
from osdl.core.tables.feedback import CONTEXT

ID_TYPES = ("text", "original", "integer")


@dataclass(frozen=True, kw_only=True)
class Schema:
    """How a model's tables are written. A *role* is what a column holds, such as "user" or "time".

    Attributes:
        columns: for each role, its column's name in the training table.
        named: for each role, the column that the user named.
        id_types: the type of the training table's user ids and item ids.
        id_type: the estimator's argument of that name.
        scale: a scale that the user gave after fitting.
        time_form: the fields of the training table's `TimeForm`, which a few later rows may not show.
        event_weights: the weight of each kind of event.
        kinds: every kind of event that the model has seen, with those of the `target` first.
        target: the kinds that it predicts, if not all.
        learns_at_once: whether every update is learned with no backlog, as in the release that wrote the model.
        reading: the reading options that the training file needed, such as its encoding, for a later fit.
        store_id, store_position: the event store that the model has learned from, and how far into it.
    """

    columns: dict[str, str] = field(default_factory=dict)
    named: dict[str, str] = field(default_factory=dict)
    id_types: dict[str, str] = field(default_factory=dict)
    id_type: str = "text"
    scale: list[float] | None = None
    time_form: dict[str, Any] = field(default_factory=dict)
    event_weights: dict[str, float] = field(default_factory=dict)
    kinds: Sequence[str] = ()
    target: Sequence[str] = ()
    learns_at_once: bool = False
    reading: dict[str, Any] = field(default_factory=dict)
    store_id: str = ""
    store_position: int = 0

    def position_in(self, store_id: str) -> int:
        """How far into that event store the model has learned."""
        return self.store_position if store_id == self.store_id else 0

    @property
    def context_roles(self) -> list[str]:
        return [role for role in self.columns if role.startswith(CONTEXT)]

    @property
    def names(self) -> Names:
        """For each role, the name of its column."""
        return self.columns | self.named

    def frame(self, frame: Any, name: str, roles: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
        """Any frame as a pandas one with the columns `roles`, found under the names that the model knows."""
        return standard_frame(frame, name, roles, self.names, optional)

    def type_of_ids(self, role: str, known: Ids) -> str:
        """The type in which the model gives back the ids of its "user"s or "item"s, which are `known`."""
        if self.id_type == "text":
            return TEXT
        if self.id_type == "original" and role in self.id_types:
            return self.id_types[role]
        # A file's ids have no type, so they get the one that pandas would read them as.
        return INTEGER if known.are_whole_numbers else TEXT

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value and value != "text"}
