"""A caller's training and validation frames, checked and indexed."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, warn
from osdl.core.errors import LeakWarning, OsdlError, suggest
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.id_types import id_type_of
from osdl.core.ids import Ids, examples
from osdl.core.rows import among, pair_keys
from osdl.core.tables.columns import (
    PAIR,
    ROLES,
    Names,
    check_named,
    column_names,
    find_columns,
    opened,
    picked,
    standard_frame,
)
from osdl.core.tables.event_weights import equal_ratings_note, kinds_note, listed_kinds, unweighted
from osdl.core.tables.feedback import (
    EVENT_ROLES,
    EVENTS,
    RATINGS,
    is_detail,
    is_read_log,
    parsed_event_weights,
    parsed_target,
)
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.core.tables.scale import ReadWarning
from osdl.features.dense import SideFeatures
from osdl.features.reading import fitted_features
from osdl.model.inputs.arguments import checked_scale, with_ratings
from osdl.model.inputs.frames import RATED, events_of, ratings_of, warn_of_blanks, warn_of_repeats, warn_of_unmatched
from osdl.model.inputs.grouped import Grouped
from osdl.model.inputs.scales import check_training_ratings
from osdl.model.schema import ID_TYPES, Schema
from osdl.model.state import Parameters, State
from osdl.model.store import HistoryStore, with_guests
from osdl.ranking.data import FeatureTables
from osdl.ranking.feedback import NO_TIMES, Feedback, timing_of
from osdl.ranking.influence import crawlers
from osdl.ranking.survey import feedback_of_log
from osdl.ratings.fitting.fits import Scale


def validation_rows(validation: Events, users: Ids, items: Ids) -> Histories:
    """The validation histories of `users`. It is an error if none has a known item."""
    rows, one = validation.histories(users, items), "rating" if validation.are_ratings else "event"
    if not np.any(rows.items >= 0):
        raise OsdlError(
            f"No validation {one} has both a user and an item that are in the training {one}s. "
            f"Hold out some of each user's {one}s rather than whole users, and write the ids alike in both."
        )
    warn_of_unmatched(validation, users, items, "validation")
    return rows


def without_leaks(validation: Events, learned: Histories, users: Ids, items: Ids, *, repeats: bool) -> Events | None:
    """`validation` without what the model learns from, and without guests. None if nothing else is left."""
    if guests := np.count_nonzero(validation.users < 0):
        warn(f"{guests:,} rows of validation have no user, and were left out of it.", ReadWarning)
        if not len((validation := validation.take(validation.users >= 0)).values):
            return None
    indices = users.find(validation.user_ids)[validation.users], items.find(validation.item_ids)[validation.items]
    keys, held = pair_keys(*indices), learned.keys()
    leaks = among(keys, held) & (indices[1] >= 0)
    if not validation.are_ratings and learned.times is not None and validation.times is not None:
        shared = among(held, np.sort(keys))  # a pair may happen again, at another time
        leaks &= pd.MultiIndex.from_arrays([keys, validation.times]).isin(
            pd.MultiIndex.from_arrays([held[shared], learned.times[shared]])
        )
    elif not validation.are_ratings and repeats:
        leaks &= leaks.all()  # with no times, a repeat looks like a copy, so only a whole table of them is a leak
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
    """All that a fit is given.

    Attributes:
        rows: each user's training history.
        held_out: the validation table, without what `rows` has too. `validation` is its rows of `users`.
        guests: as in `HistoryStore`.
        feedback: for a log, how to read it.
    """

    users: Ids
    items: Ids
    rows: Histories
    validation: Histories | None
    held_out: Events | None
    scale: Scale
    schema: Schema
    guests: Histories | None
    feedback: Feedback | None
    features: FeatureTables

    @classmethod
    def of_ratings(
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
        features: GivenFeatures = NONE_GIVEN,
    ) -> "TrainingInputs":
        """From frames of ratings, with their times if `timed`. `name` is what messages call `train`."""
        scale, named, roles = checked_scale(scale), dict(named or {}), RATED if y is None else PAIR
        train = opened(train, name, roles)
        check_named(train, name, {role: each for role, each in named.items() if role in (*roles, "time")})
        found = find_columns(train, name, roles, named, ["time"])
        table = picked(train, found)
        ratings, held_out = ratings_of(table if y is None else with_ratings(table, y, name), name, timed=timed), None
        if isinstance(label := getattr(y, "name", None), str) and label and label not in found.values():
            found["rating"] = label
        if validation is not None:
            later = standard_frame(validation, "validation", RATED, found | named, ["time"])
            held_out = ratings_of(later, "validation", timed=timed, form=ratings.time_form)
        check_training_ratings({name: ratings} | ({"validation": held_out} if held_out else {}), scale)
        if len(ratings.values) > 1 and (note := equal_ratings_note(ratings.values.min(), ratings.values.max())):
            warn(note, ReadWarning)
        return cls.indexed(ratings, held_out, name, scale, _schema_of(table, found, named, id_type), features)

    @classmethod
    def of_log(
        cls,
        log: Any,
        validation: Any,
        named: Names,
        event_weights: Any,
        id_type: str,
        features: GivenFeatures = NONE_GIVEN,
        target: Any = None,
    ) -> "TrainingInputs":
        """From frames of events. `log` is an `opened` one, and `named` may name a column for any role of an event."""
        table, schema = log_table(log, named, event_weights, id_type, target)
        events = events_of(table, "the log", schema)
        schema = replace(schema, kinds=events.kind_names)
        dated = replace(schema, time_form=asdict(events.time_form) if events.time_form else {})
        held_out = None if validation is None else log_validation(validation, dated)
        return cls.indexed(events, held_out, "the log", None, schema, features)

    @classmethod
    def indexed(
        cls, events: Events, held_out: Events | None, name: str, scale: Scale, schema: Schema, given: GivenFeatures
    ) -> "TrainingInputs":
        """From `Events` that have been read already. `name` is what messages call them."""
        events, target = events.dated_first(), len(schema.target)
        grouped = Grouped.of(events, target)
        if grouped.rows.size < len(events.values):
            warn_of_repeats(events, name)
        if timing_of(with_guests(grouped.rows, grouped.guests)) != NO_TIMES:
            schema = replace(schema, time_form=asdict(events.time_form)) if events.time_form else schema
        elif events.times is not None:  # there was only one time, so events that are alike are not copies
            grouped = Grouped.of(events.without_times(), target)
        return cls.of_grouped(grouped, held_out, name, scale, schema, given, RATINGS if events.are_ratings else EVENTS)

    @classmethod
    def of_grouped(
        cls,
        grouped: Grouped,
        held_out: Events | None,
        name: str,
        scale: Scale,
        schema: Schema,
        given: GivenFeatures,
        kind: str = EVENTS,
    ) -> "TrainingInputs":
        if kind == EVENTS:
            _check_kinds([each for each in (grouped.rows, grouped.guests) if each is not None], schema)
        users, user_features = fitted_features(given, "user", grouped.users, kind, schema.columns["user"])
        items, item_features = fitted_features(given, "item", grouped.items, kind, schema.columns["item"])
        rows, guests, feedback = grouped.rows.grown(len(users)), grouped.guests, None
        warn_of_blanks(grouped.users.texts, grouped.items.texts, name)
        _warn_of_crawlers(rows, users, kind)
        if kind == EVENTS:
            log = with_guests(rows, guests)
            counts = None if grouped.counts is None else np.pad(grouped.counts, (0, len(log) - len(grouped.counts)))
            feedback = feedback_of_log(log, None, len(schema.target), counts)
        if held_out:
            held_out = held_out.without_times() if rows.times is None else held_out.dated_first()
            held_out = without_leaks(held_out, rows, users, items, repeats=bool(feedback and feedback.repeats))
        return cls(
            users=users,
            items=items,
            rows=rows,
            validation=validation_rows(held_out, users, items) if held_out else None,
            held_out=held_out,
            scale=scale,
            schema=schema,
            guests=guests,
            feedback=feedback,
            features=FeatureTables(item_features, user_features),
        )

    @property
    def side_features(self) -> SideFeatures:
        return SideFeatures.of(self.features.items, self.features.users)

    @property
    def ranking_validation(self) -> Histories | None:
        """`validation`, and then rows for the users that training lacks, who show a ranker what new users choose."""
        if self.held_out is None:
            return None
        return self.held_out.histories(self.users.extended(self.held_out.user_ids), self.items)

    def state(self, parameters: Parameters, *, hold_out: bool = True) -> State:
        """The model that learned `parameters` from these inputs. With `hold_out`, validation pairs stay off lists."""
        feedback = parameters.feedback
        rows = self.rows if feedback.has_order else self.rows.without_times()
        store = HistoryStore(
            users=self.users, items=self.items, learned=rows, guests=self.guests, are_ratings=not feedback.is_events
        )
        state = State(replace(parameters, features=self.features), store, self.schema)
        return state.with_held_out(self.held_out) if self.held_out and hold_out else state


def log_table(log: Any, named: Names, event_weights: Any, id_type: str, target: Any) -> tuple[pd.DataFrame, Schema]:
    """A log's columns under their roles' names, and how it is written. The only kinds so far are the target's."""
    log, stored_weights = unweighted(log)
    present = column_names(log)
    # A frame from osdl's own reader has these under their roles' names.
    own = {role: role for role in present if is_detail(role) and (is_read_log(log) or role in named)}
    named = own | {role: column for role, column in named.items() if column in present or role not in own}
    if "user" not in named and "session" in named and not find_columns(log, "the log", (), named, ["user"]):
        log = (log if isinstance(log, pd.DataFrame) else log.to_pandas()).assign(user=None)
    check_named(log, "the log", named)
    found = find_columns(log, "the log", PAIR, named, ["time", *EVENT_ROLES, *filter(is_detail, named)])
    table, target = picked(log, found), parsed_target(target)
    weights = parsed_event_weights(event_weights or stored_weights) or {}
    schema = replace(_schema_of(table, found, named, id_type), event_weights=weights, kinds=target, target=target)
    return table, schema


def log_validation(validation: Any, schema: Schema) -> Events:
    optional = [role for role in schema.columns if role not in PAIR]
    later = standard_frame(unweighted(validation)[0], "validation", PAIR, schema.columns, optional)
    later = later.assign(event=schema.target[0]) if schema.target and "event" not in later else later
    return events_of(later, "validation", schema)


def _check_kinds(logs: list[Histories], schema: Schema) -> None:
    """Refuse a log with nothing to recommend, or a target that it lacks, and offer one where there are kinds."""
    if not any(np.any(log.values > 0) for log in logs):
        raise OsdlError("No event in the log has a weight above 0, so there is nothing to recommend from.")
    blocks = (block for log in logs for block in log.blocks() if block.kinds is not None)
    present = {kind for block in blocks for kind in np.unique(np.asarray(block.kinds)[block.values > 0]).tolist()}
    kinds = [schema.kinds[each] for each in sorted(present) if each >= 0]
    if schema.target and logs[0].kinds is None:
        raise OsdlError("The log has no column of kinds for the target. Name it with event_column= (--event-column).")
    if lacking := [kind for kind in schema.target if kind not in kinds]:
        raise OsdlError(
            f"The log has no event of the target kind {lacking[0]!r} with a weight above 0. Its kinds are "
            f"{listed_kinds(kinds)}. {suggest(lacking[0], kinds).partition('Choose')[0]}".strip()
        )
    if not schema.target and (note := kinds_note(kinds, bool(schema.event_weights))):
        warn(note, ReadWarning)


def _warn_of_crawlers(rows: Histories, users: Ids, kind: str) -> None:
    if len(found := crawlers(rows)):
        size = rows.counts[found].sum()
        warn(
            f"The user{'s' * (len(found) > 1)} {examples(users.texts[found].tolist())} had {size:,} of "
            f"the {rows.size:,} {kind}, far more than any other, as a crawler would. They get lists, but shape no one "
            "else's.",
            ReadWarning,
        )


def _schema_of(table: pd.DataFrame, found: dict[str, str], named: Names, id_type: Any) -> Schema:
    return Schema(
        columns=found,
        named={role: named[role] for role in ROLES if role in named},
        id_types={role: id_type_of(table[role]) for role in PAIR},
        id_type=choice("id_type", id_type, ID_TYPES),
    )
