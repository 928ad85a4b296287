"""From a caller's frames of ratings to checked entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, number
from osdl.core.errors import OsdlError
from osdl.core.id_types import id_type_of
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.model.columns import PAIR, ROLES, Names, check_named, find_columns, opened, picked
from osdl.model.estimator.hints import ID_TYPES, frame_for
from osdl.model.estimator.scales import check_near_model, check_training_ratings
from osdl.model.fitting import Scale
from osdl.model.frames import RATED, Entries
from osdl.model.predictors.base import Predictor
from osdl.model.settings import CorrectionGrid
from osdl.model.state import State


def checked_scale(scale: Any) -> Scale:
    if scale is None:
        return None
    if np.shape(scale) != (2,):
        raise OsdlError(f"scale must be a pair (low, high), not {scale!r}.")
    low = number("The scale's low end", scale[0])
    return low, number("The scale's high end", scale[1], above=low)


def named_columns(user: Any = None, item: Any = None, rating: Any = None, time: Any = None) -> Names:
    return {role: str(name) for role, name in zip(ROLES, (user, item, rating, time), strict=True) if name is not None}


def is_column(value: Any) -> bool:
    """Whether this is scikit-learn's `y`, rather than a frame of ratings."""
    if isinstance(value, list | tuple):
        return all(np.ndim(each) == 0 for each in value)
    if hasattr(value, "to_pylist") and hasattr(value, "type"):  # an Arrow array
        return True
    shape = getattr(value, "shape", ())
    return bool(shape) and shape[1:] in ((), (1,)) and not getattr(getattr(value, "dtype", None), "names", None)


def with_ratings(pairs: pd.DataFrame, y: Any, name: str) -> pd.DataFrame:
    """As in scikit-learn, `y` is matched to the rows by position."""
    if not is_column(y) or len(y) != len(pairs):
        raise OsdlError(f"y must be one column, with a rating for each of the {len(pairs):,} rows of {name}.")
    return pairs.assign(rating=y.array if isinstance(y, pd.Series) else np.asarray(y).ravel())


def rated_frame(state: State, frame: Any, name: str, y: Any = None) -> pd.DataFrame:
    """A pandas frame with user, item and rating, and time if there is one."""
    table = frame_for(state, frame, name, RATED if y is None else PAIR, ["time"])
    return table if y is None else with_ratings(table, y, name)


def entries_for(state: State, frame: Any, name: str, *, y: Any = None, allow_empty: bool = False) -> Entries:
    """Ratings for a fitted model: under the column names that it knows, and not far from its scale."""
    entries = Entries.of_standard(rated_frame(state, frame, name, y), name, allow_empty=allow_empty)
    check_near_model(entries, name, state)
    return entries


def validation_rows(entries: Entries, users: Ids, items: Ids) -> Rows:
    rows = entries.rows(users, items)
    if not np.any(rows.items >= 0):
        raise OsdlError(
            "No validation rating has both a user and an item that are in the training ratings. "
            "Hold out some of each user's ratings rather than whole users, and write the ids alike in both."
        )
    return rows


@dataclass(frozen=True, kw_only=True)
class Training:
    """A caller's training and validation ratings, checked and numbered."""

    users: Ids
    items: Ids
    rows: Rows
    validation: Rows | None
    held_out: Entries | None
    scale: Scale
    hints: dict[str, Any]

    @classmethod
    def of(
        cls,
        train: Any,
        validation: Any = None,
        *,
        y: Any = None,
        scale: Any = None,
        named: Names | None = None,
        id_type: str = "original",
        name: str = "train",
    ) -> "Training":
        """`named` is what `named_columns` returns, and `name` is what messages call `train`."""
        scale, named, roles = checked_scale(scale), dict(named or {}), RATED if y is None else PAIR
        train = opened(train, name, roles)
        check_named(train, name, {role: each for role, each in named.items() if role in (*roles, "time")})
        found = find_columns(train, name, roles, named, ["time"])
        table = picked(train, found)
        entries = Entries.of_standard(table if y is None else with_ratings(table, y, name), name)
        if isinstance(label := getattr(y, "name", None), str) and label and label not in found.values():
            found["rating"] = label
        held_out = None if validation is None else Entries.of(validation, "validation", names=found | named)
        check_training_ratings({name: entries} | ({"validation": held_out} if held_out else {}), scale)
        users, items = Ids.sorted(entries.user_ids), Ids.sorted(entries.item_ids)
        rows = entries.rows(users, items)
        entries.warn_of_repeats(rows, name)
        entries.warn_of_blanks(name)
        hints = {"columns": found, "id_types": {role: id_type_of(table[role]) for role in PAIR}}
        return cls(
            users=users,
            items=items,
            rows=rows,
            validation=validation_rows(held_out, users, items) if held_out else None,
            held_out=held_out,
            scale=scale,
            hints=hints | chosen_hints(named, id_type),
        )

    @property
    def ranking_validation(self) -> Rows | None:
        """`validation`, and then rows for the users that training lacks, who show a ranker what newcomers choose."""
        if self.held_out is None:
            return None
        return self.held_out.rows(self.users.extended(self.held_out.user_ids), self.items)

    def state(self, predictor: Predictor, grid: CorrectionGrid, *, hold_out: bool = True) -> State:
        """The state of a model that learned from `rows`. With `hold_out`, the validation pairs stay off its lists."""
        state = State(
            predictor=predictor,
            grid=grid,
            scale=self.scale,
            ratings=self.rows,
            users=self.users,
            items=self.items,
            hints=self.hints,
        )
        return state.with_held_out_entries(self.held_out) if self.held_out and hold_out else state


def chosen_hints(named: Names, id_type: Any, scale: Scale = None) -> dict[str, Any]:
    """The hints that are the user's choice. One that is left at its default is not stored."""
    hints = {"named": dict(named), "id_type": choice("id_type", id_type, ID_TYPES), "scale": scale and list(scale)}
    return {name: value for name, value in hints.items() if value and value != "text"}
