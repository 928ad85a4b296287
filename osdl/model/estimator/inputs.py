"""From a caller's frames of ratings or events to checked entries."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, number, warn
from osdl.core.errors import LeakWarning, OsdlError
from osdl.core.id_types import id_type_of
from osdl.core.ids import Ids
from osdl.core.rows import Rows, among, pair_keys
from osdl.core.tables.columns import PAIR, ROLES, Names, check_named, find_columns, opened, picked, standard_frame
from osdl.core.tables.event_weights import equal_ratings_note
from osdl.core.tables.feedback import EVENT_ROLES, EVENTS, RATINGS, parsed_event_weights
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import TimeForm
from osdl.features.dense import SideFeatures
from osdl.features.reading import fitted_features
from osdl.features.table import FeatureTable
from osdl.model.estimator.hints import ID_TYPES, frame_for
from osdl.model.estimator.scales import check_near_model, check_training_ratings
from osdl.model.feedback import NO_TIMES, Feedback, timing_of
from osdl.model.frames import RATED, Entries
from osdl.model.state import State
from osdl.ratings.fitting.fits import Scale
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.settings import CorrectionGrid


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
    """Ratings or events for a fitted model: under the column names that it knows, and not far from its scale."""
    form, timed = TimeForm(**state.hints.get("time_form", {})), state.feedback.has_order
    if not state.feedback.is_events:
        table = rated_frame(state, frame, name, y)
        entries = Entries.of_standard(table, name, allow_empty=allow_empty, timed=timed, form=form)
        check_near_model(entries, name, state)
        return entries
    if y is not None:
        raise OsdlError("This model learned from events, so it takes no y. Give their weights as a column.")
    kinds, had_weights = state.hints.get("event_weights"), "weight" in state.hints["columns"]
    optional = ["time"] * timed + ["weight"] * (had_weights or bool(kinds)) + ["event"] * bool(kinds)
    table = frame_for(state, frame, name, PAIR, optional)
    if "event" in table and not had_weights:  # with no kinds, as in shards, the weights stand for them
        table = table.drop(columns="weight", errors="ignore")
    entries = Entries.of_log(table, name, kinds, allow_empty=allow_empty, form=form)
    if had_weights and "weight" not in table:  # then each event is a typical one
        return replace(entries, values=entries.values * np.float32(state.feedback.unit))
    return entries


def validation_rows(entries: Entries, users: Ids, items: Ids) -> Rows:
    rows, one = entries.rows(users, items), "event" if entries.is_events else "rating"
    if not np.any(rows.items >= 0):
        raise OsdlError(
            f"No validation {one} has both a user and an item that are in the training {one}s. "
            f"Hold out some of each user's {one}s rather than whole users, and write the ids alike in both."
        )
    entries.warn_of_unmatched(users, items, "validation")
    return rows


def without_leaks(validation: Entries, learned: Rows, users: Ids, items: Ids, *, repeats: bool) -> Entries | None:
    """`validation` without what the model learns from, or None if nothing else is left."""
    places = users.find(validation.user_ids)[validation.users], items.find(validation.item_ids)[validation.items]
    keys, held = pair_keys(*places), learned.keys()
    leaks = among(keys, held) & (places[1] >= 0)
    if validation.is_events and learned.times is not None and validation.times is not None:
        shared = among(held, np.sort(keys))  # a pair may happen again, at another time
        leaks &= pd.MultiIndex.from_arrays([keys, validation.times]).isin(
            pd.MultiIndex.from_arrays([held[shared], learned.times[shared]])
        )
    elif validation.is_events and repeats:  # with no times, a repeat looks like a copy, unless there is nothing else
        leaks &= leaks.all()
    if not leaks.any():
        return validation
    warn(
        f"{leaks.sum():,} of the {len(leaks):,} rows of validation are among those that the model learns from, so they "
        "were left out of validation. Take them out of one or the other.",
        LeakWarning,
    )
    return None if leaks.all() else validation.take(~leaks)


@dataclass(frozen=True, kw_only=True)
class TrainingInputs:
    """A caller's training and validation ratings or events, checked and numbered."""

    users: Ids
    items: Ids
    rows: Rows
    validation: Rows | None
    held_out: Entries | None
    scale: Scale
    hints: dict[str, Any]
    positive_rows: int = 0
    item_facts: FeatureTable | None = None
    user_facts: FeatureTable | None = None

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
        timed: bool = False,
        facts: GivenFeatures = NONE_GIVEN,
    ) -> "TrainingInputs":
        """Of ratings, which keep their times if `timed`.

        `named` is what `named_columns` returns, and `name` is what messages call `train`.
        """
        scale, named, roles = checked_scale(scale), dict(named or {}), RATED if y is None else PAIR
        train = opened(train, name, roles)
        check_named(train, name, {role: each for role, each in named.items() if role in (*roles, "time")})
        found = find_columns(train, name, roles, named, ["time"])
        table = picked(train, found)
        entries = Entries.of_standard(table if y is None else with_ratings(table, y, name), name, timed=timed)
        if isinstance(label := getattr(y, "name", None), str) and label and label not in found.values():
            found["rating"] = label
        held_out = None
        if validation is not None:
            later = standard_frame(validation, "validation", RATED, found | named, ["time"])
            held_out = Entries.of_standard(later, "validation", timed=timed, form=entries.time_form)
        check_training_ratings({name: entries} | ({"validation": held_out} if held_out else {}), scale)
        if len(entries.values) > 1 and (note := equal_ratings_note(entries.values.min(), entries.values.max())):
            warn(note, ReadWarning)
        hints = _frame_hints(table, found) | chosen_hints(named, id_type)
        return cls._numbered(entries, held_out, name, scale, hints, facts)

    @classmethod
    def of_log(
        cls,
        log: Any,
        validation: Any,
        named: Names,
        event_weights: Any,
        id_type: str,
        facts: GivenFeatures = NONE_GIVEN,
    ) -> "TrainingInputs":
        """Of events, in an `opened` frame. `named` may name the weight's and the event's columns too."""
        check_named(log, "the log", named)
        found = find_columns(log, "the log", PAIR, named, ["time", *EVENT_ROLES])
        table, kinds = picked(log, found), parsed_event_weights(event_weights or None)
        entries, held_out = Entries.of_log(table, "the log", kinds), None
        if not np.any(entries.values > 0):
            raise OsdlError("No event in the log has a weight above 0, so there is nothing to recommend from.")
        if validation is not None:
            optional = [role for role in found if role not in PAIR and (role != "event" or kinds)]
            later = standard_frame(validation, "validation", PAIR, found, optional)
            held_out = Entries.of_log(later, "validation", kinds, form=entries.time_form)
        hints = _frame_hints(table, found) | chosen_hints(
            {role: named[role] for role in ROLES if role in named}, id_type
        )
        hints |= {"event_weights": kinds} if kinds else {}
        return cls._numbered(entries, held_out, "the log", None, hints, facts)

    @classmethod
    def _numbered(
        cls,
        entries: Entries,
        held_out: Entries | None,
        name: str,
        scale: Scale,
        hints: dict[str, Any],
        facts: GivenFeatures,
    ) -> "TrainingInputs":
        entries, kind = entries.dated_first(), EVENTS if entries.is_events else RATINGS
        users, user_facts = fitted_features(facts, "user", Ids.sorted(entries.user_ids), kind, hints["columns"]["user"])
        items, item_facts = fitted_features(facts, "item", Ids.sorted(entries.item_ids), kind, hints["columns"]["item"])
        rows = entries.rows(users, items)
        entries.warn_of_repeats(rows, name)
        entries.warn_of_blanks(name)
        if timing_of(rows) == NO_TIMES:
            rows, held_out = rows.without_times(), held_out and replace(held_out, times=None)
        elif entries.time_form:
            hints = hints | {"time_form": asdict(entries.time_form)}
        positive_rows = int(np.count_nonzero(entries.values > 0))
        if held_out:
            repeats = entries.is_events and Feedback.of_events(rows, positive_rows, None).repeats
            held_out = without_leaks(held_out.dated_first(), rows, users, items, repeats=repeats)
        return cls(
            users=users,
            items=items,
            rows=rows,
            validation=validation_rows(held_out, users, items) if held_out else None,
            held_out=held_out,
            scale=scale,
            hints=hints,
            positive_rows=positive_rows,
            item_facts=item_facts,
            user_facts=user_facts,
        )

    @property
    def side_features(self) -> SideFeatures:
        return SideFeatures.of(self.item_facts, self.user_facts)

    @property
    def ranking_validation(self) -> Rows | None:
        """`validation`, and then rows for the users that training lacks, who show a ranker what newcomers choose."""
        if self.held_out is None:
            return None
        return self.held_out.rows(self.users.extended(self.held_out.user_ids), self.items)

    def state(self, predictor: Predictor | None, grid: CorrectionGrid, *, hold_out: bool = True, **more: Any) -> State:
        """The state of a model that learned from `rows`. With `hold_out`, the validation pairs stay off its lists."""
        state = State(
            predictor=predictor,
            grid=grid,
            scale=self.scale,
            ratings=self.rows,
            users=self.users,
            items=self.items,
            hints=self.hints,
            item_facts=self.item_facts,
            user_facts=self.user_facts,
            **more,
        )
        state = state if state.feedback.has_order else replace(state, ratings=self.rows.without_times())
        return state.with_held_out_entries(self.held_out) if self.held_out and hold_out else state


def _frame_hints(table: pd.DataFrame, found: Names) -> dict[str, Any]:
    return {"columns": found, "id_types": {role: id_type_of(table[role]) for role in PAIR}}


def chosen_hints(named: Names, id_type: Any, scale: Scale = None) -> dict[str, Any]:
    """The hints that are the user's choice. One that is left at its default is not stored."""
    hints = {"named": dict(named), "id_type": choice("id_type", id_type, ID_TYPES), "scale": scale and list(scale)}
    return {name: value for name, value in hints.items() if value and value != "text"}


Training = TrainingInputs  # as release 0.2 named it
