"""The ratings or events of a retraining: those of the export and of the event store, in one frame.

Its columns have their roles' names, its ids are text, and its times are seconds since 1970. A guest's event in
the store goes to the user who signs in to its session, and `signed_in` then says when they did.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import collected_warnings, warn
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import NO_IDS, Ids, factorize_ids
from osdl.core.tables.columns import PAIR, is_frame
from osdl.core.tables.dates import DAY
from osdl.core.tables.event_weights import unweighted
from osdl.core.tables.feedback import CONTEXT, ID_ROLES, kind_text
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import TimeForm, seconds_and_form
from osdl.data.demo import demo_ratings
from osdl.data.ingest import built_in_name
from osdl.data.jester import jester_files
from osdl.data.readers import ReadOptions, read_ratings
from osdl.data.readers.sources.given import is_path, several
from osdl.data.shards import is_shard_folder
from osdl.evaluation.files import read_for
from osdl.event_store.training import session_users
from osdl.model.estimator import OSDL
from osdl.model.inputs.later import events_for
from osdl.model.state import State
from osdl.model.updates.live import check_live_events
from osdl.retraining.stored import Stored


def by_roles(state: State) -> State:
    """The same model, which reads frames in this module's form."""
    columns = {role: role for role in state.schema.columns}
    return replace(state, schema=replace(state.schema, columns=columns, named={}, time_form={}))


def roles_of(state: State) -> list[str]:
    """The columns that the model learns from."""
    others = [role for role in state.schema.columns if role not in (*PAIR, "time")]
    return [*PAIR, *["time"] * state.feedback.has_order, *(others if state.feedback.is_events else ["rating"])]


def events_in(state: State, rows: pd.DataFrame) -> Events:
    with collected_warnings():  # reading the export has given them
        return events_for(by_roles(state), rows, "the data", allow_empty=True, default_kind=None)


def read_export(like: State, data: Any, options: ReadOptions) -> pd.DataFrame:
    """A frame, files or shards, read as the model's training table was. `options` come before what it remembers."""
    roles, schema = roles_of(like), like.schema
    frame = unweighted(data if is_frame(data) else _read_files(like, data, options))[0]
    if "session" in roles:  # it may have no column of users
        table = schema.frame(frame, "the data", ["item"], [*roles[2:], "user"])
        table = table if "user" in table else table.assign(user=None)
    else:
        table = schema.frame(frame, "the data", PAIR, list(dict.fromkeys([*roles[2:], "time"])))
    if lacking := [schema.names.get(role, role).removeprefix(CONTEXT) for role in roles if role not in table]:
        raise OsdlError(f"The data has no column {lacking[0]!r}, which the model learns from. Export it too.")
    if "time" in roles:
        table = table.assign(time=seconds_and_form(table["time"], "the data", TimeForm(**schema.time_form))[0])
    elif "time" in table and not like.feedback.is_events:  # it decides only which of a pair's ratings counts
        table = table.iloc[np.argsort(np.nan_to_num(seconds_and_form(table["time"], "the data")[0]), kind="stable")]
    rows = table[roles].reset_index(drop=True)
    rows.attrs = {}
    return _with_ids_as_text(rows, like)


def _read_files(like: State, data: Any, options: ReadOptions) -> pd.DataFrame:
    if built_in := built_in_name(sources := several(data)):
        return demo_ratings() if built_in == "demo" else read_ratings(jester_files(warn))
    if not (is_path(sources[0]) and is_shard_folder(sources[0])):
        options = ReadOptions(**like.schema.reading | {x: y for x, y in vars(options).items() if y not in (None, ())})
    return read_for(OSDL.from_state(like), data, options)


def _with_ids_as_text(rows: pd.DataFrame, like: State) -> pd.DataFrame:
    """The rows with ids as text. Users and items are spelt as in the model, for which 7 and 7.0 are one id."""
    for role in rows.columns.intersection([*PAIR, *ID_ROLES]):
        codes, texts = factorize_ids(rows[role])
        spelt = np.array([*texts, None], object)
        if role in PAIR:
            known: Ids = like.users if role == "user" else like.items
            indices = np.append(known.find(texts), -1)
            spelt[indices >= 0] = known.texts[indices[indices >= 0]]
        if role == "user" and like.feedback.is_events:
            spelt[pd.Index(spelt).isin(["", *NO_IDS])] = None
        rows = rows.assign(**{role: pd.Series(spelt[codes], rows.index, object)})
    return rows


def stored_rows(like: State, stored: Stored) -> pd.DataFrame:
    """The store's events, with all the store's columns and the model's, but for those that the model cannot take."""
    rows = _with_ids_as_text(stored.events, like)
    firsts = rows["time"].where(rows["user"].notna()).groupby(rows["session"]).transform("min")
    rows = rows.assign(user=session_users(rows), signed_in=firsts.where(rows["user"].isna()))
    return usable_events(like, rows.assign(**{role: None for role in roles_of(like) if role not in rows}))


def usable_events(state: State, rows: pd.DataFrame) -> pd.DataFrame:
    """The events that the model can take. Some were sent to another, and may be of a kind that has no weight here."""
    if not _fault_in(state, rows):
        return rows
    groups = rows.groupby("event" if state.feedback.is_events else "rating", dropna=False).ngroup()
    faults = {group: _fault_in(state, rows.loc[[row]]) for row, group in groups.drop_duplicates().items()}
    is_unusable = groups.isin([group for group, fault in faults.items() if fault])
    cause = next(filter(None, faults.values()), "")
    warn(f"The model cannot take {is_unusable.sum():,} of the store's events, so they stay out. {cause}", ReadWarning)
    return rows[~is_unusable]


def _fault_in(state: State, rows: pd.DataFrame) -> str | None:
    try:
        check_live_events(state, rows)
    except OsdlError as error:
        return str(error)
    return None


def joined_rows(like: State, export: pd.DataFrame | None, stored: pd.DataFrame | None) -> pd.DataFrame:
    """The export's rows, which keep their labels, and then those that only the store has."""
    parts, roles, is_events = [] if export is None else [export], roles_of(like), like.feedback.is_events
    if stored is not None:
        stored = stored if "session" in roles else stored[stored["user"].notna()]
        if is_events:  # a server takes an event with no weight for a typical one
            stored, roles = stored.fillna({"weight": like.feedback.unit}), list(dict.fromkeys([*roles, "weight"]))
        if is_events and export is not None:
            stored = stored[~_are_exported(stored, export)]
        parts += [stored[[*roles, "signed_in"]]] * (len(stored) > 0 or export is None)
    rows = pd.concat(parts, ignore_index=True)
    # With times, a pair's earlier ratings stay, as a model that is fitted up to a split needs them.
    return rows if is_events or "time" in rows else rows.drop_duplicates(list(PAIR), keep="last")


def _are_exported(stored: pd.DataFrame, export: pd.DataFrame) -> np.ndarray:
    """Whether each of the store's events is in the export too, by its id, or else by its user, item, kind and time.

    An export may give times only to the second, the minute or the day. Each of its rows stands for one event at most.
    """
    is_exported = np.zeros(len(stored), bool)
    if "event_id" in export:
        is_exported = stored["event_id"].isin(export["event_id"].dropna()).to_numpy().copy()
        export = export[~export["event_id"].isin(stored["event_id"].dropna())]
    export, step = export.assign(user=session_users(export)) if "session" in export else export, None
    if "time" in export and len(stored):
        step = next((each for each in (DAY, 60) if not np.any(export["time"].dropna() % each)), 1)
        export = export[export["time"] >= stored["time"].min() - step]

    def keys(rows: pd.DataFrame) -> pd.MultiIndex:
        who = rows["user"].fillna(rows["session"]) if "session" in export else rows["user"]
        columns = {"who": who, "item": rows["item"]}
        columns |= {"kind": rows["event"].map(kind_text)} if "event" in export else {}
        columns |= {"time": rows["time"] // step} if step else {}
        table = pd.DataFrame(columns)
        return pd.MultiIndex.from_frame(table.assign(number=table.groupby(list(columns), dropna=False).cumcount()))

    is_exported[~is_exported] = keys(stored[~is_exported]).isin(keys(export))
    return is_exported


def without_erased(export: pd.DataFrame, stored: Stored) -> pd.DataFrame:
    """The export without the store's erased users, and without what they did in their sessions before signing in."""
    is_erased = export["user"].isin(stored.erased_among(export["user"].dropna().unique()))
    if "session" in export:
        is_erased |= export["user"].isna() & export["session"].isin(export["session"][is_erased].dropna())
    return export[~is_erased].reset_index(drop=True)
