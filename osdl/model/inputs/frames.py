"""From a frame, whose columns have their roles' names, to `Events`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import NO_IDS, Ids, factorize_ids, hashed_ids
from osdl.core.rows import among, pair_keys
from osdl.core.tables.event_weights import event_weights_of, is_hiding, kind_indices
from osdl.core.tables.feedback import CONTEXT
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import TimeForm, seconds_and_form
from osdl.model.schema import Schema

# Squares of ratings, summed, must fit float32.
MAX_RATING = 1e12
# The kernels compare item indices as float32.
MAX_ITEMS = 2**24
RATED = ("user", "item", "rating")


def rating_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    """The rating column as float32, with NaN where it is empty."""
    column = frame["rating"]
    values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    unusable = ~(np.abs(values) <= MAX_RATING) & column.notna().to_numpy()
    if unusable.any():
        row = int(unusable.argmax())
        raise OsdlError(
            f"Row {row} of {name} has the rating '{column.iloc[row]}'. "
            f"A rating must be a number, no larger than {MAX_RATING:g} in size. Fix or drop that row."
        )
    return values.astype(np.float32)


def ratings_of(
    frame: pd.DataFrame, name: str, *, allow_empty: bool = False, timed: bool = False, form: TimeForm | None = None
) -> Events:
    """A frame's ratings, without the rows that have none. `name` is what messages call the frame.

    Times decide which of a pair's ratings counts, and with `timed` they are kept. `form` is how they are written.
    """
    values = rating_values(frame, name)
    is_rated, whole = ~np.isnan(values), frame
    if not is_rated.all():
        frame, values = frame[is_rated], values[is_rated]
    if not (len(values) or allow_empty):
        raise OsdlError(f"{name} holds no ratings. Give at least one row with a user, an item and a rating.")
    ratings = Events(*_indexed_ids(frame, name, is_rated), values)
    has_repeats = "time" in frame and _repeated_rows(ratings) > 0
    if not (has_repeats or (timed and "time" in frame)):
        return ratings
    try:
        times, form = seconds_and_form(whole["time"], name, form)
    except OsdlError as fault:  # ratings are of use without their times
        warn(f"The times were ignored. {fault}", ReadWarning)
        return ratings
    ratings = replace(ratings, times=times[is_rated], time_form=form)
    if has_repeats:
        ratings = ratings.take(np.argsort(np.nan_to_num(times[is_rated], nan=-np.inf), kind="stable"))
    return ratings if timed else ratings.without_times()


def events_of(frame: pd.DataFrame, name: str, schema: Schema, *, allow_empty: bool = False) -> Events:
    """A frame's events, with all the columns that `schema` has. Those of weight 0, and repeated ids, are left out.

    A row with no user belongs to whoever signs in to its session, or else to a guest. With no session it is dropped.
    """
    weights, roles = event_weights_of(frame, schema.event_weights, name), schema.columns
    columns: dict[str, Any] = {
        field: _hashes(frame, role) for field, role in (("sessions", "session"), ("ids", "event_id")) if role in roles
    }
    if schema.context_roles:
        columns["contexts"] = np.stack([_hashes(frame, role) for role in schema.context_roles], axis=1)
    form = TimeForm(**schema.time_form) if schema.time_form else None
    if "time" in frame:
        columns["times"], form = seconds_and_form(frame["time"], name, form)
    has_user = ~_is_blank(frame["user"])
    is_kept = has_user | (columns.get("sessions", 0) != 0)
    if dropped := np.count_nonzero(~is_kept):
        lacking = "no user and no session" if "session" in roles else "no user"
        warn(f"Of the {len(frame):,} rows in {name}, {dropped:,} have {lacking}, and were dropped.", ReadWarning)
    is_kept &= weights != 0
    if "ids" in columns:
        is_kept[is_kept] = ~pd.Index(ids := columns["ids"][is_kept]).duplicated() | (ids == 0)
    if not is_kept.all():
        frame, weights, has_user = frame[is_kept], weights[is_kept], has_user[is_kept]
        columns = {field: column[is_kept] for field, column in columns.items()}
    if not (len(weights) or allow_empty):
        raise OsdlError(
            f"{name} holds no events. Give at least one row with a user, an item and a weight other than 0."
        )
    if "event" in roles or "event" in frame:
        kinds = frame["event"] if "event" in frame else pd.Series(np.nan, frame.index)
        columns["kinds"], columns["kind_names"] = indices, names = kind_indices(kinds, schema.kinds)
        columns["hides"] = np.array([*(is_hiding(each, schema.event_weights) for each in names), False])[indices]
    indexed = _indexed_ids(frame, name, is_kept, has_user)
    events = Events(*indexed, weights, **columns, time_form=form, are_ratings=False)
    return events if has_user.all() else _signed_in(events)


def _hashes(frame: pd.DataFrame, role: str) -> np.ndarray:
    if role not in frame:
        return np.zeros(len(frame), np.int64)
    return context_hashes(frame[role]) if role.startswith(CONTEXT) else hashed_ids(frame[role])


def context_hashes(values: Any) -> np.ndarray:
    """The hash of each context value, whatever its letter case, or 0 where there is none."""
    codes, texts = factorize_ids(values)
    return hashed_ids([*(text.strip().casefold() for text in texts), ""])[codes]


def _signed_in(events: Events) -> Events:
    """With the guests' rows of a session given to the first user who signs in to it."""
    assert events.sessions is not None
    order = np.arange(len(events.users)) if events.times is None else np.argsort(events.times, kind="stable")
    named = order[events.users[order] >= 0]
    sessions, firsts = np.unique(events.sessions[named], return_index=True)
    users, is_claimed = events.users.copy(), (events.users < 0) & among(events.sessions, sessions)
    users[is_claimed] = users[named[firsts]][sessions.searchsorted(events.sessions[is_claimed])]
    return replace(events, users=users, guest_sessions=np.where(events.users < 0, events.sessions, 0))


def _indexed_ids(
    frame: pd.DataFrame, name: str, kept: np.ndarray, has_user: np.ndarray | None = None
) -> tuple[np.ndarray, list[str], np.ndarray, list[str]]:
    """The first four fields of `Events`. `kept` marks those rows of the caller's frame that `frame` still has."""
    if has_user is None or has_user.all():
        users, user_ids = factorize_ids(frame["user"])
    else:
        users = np.full(len(frame), -1)
        users[has_user], user_ids = factorize_ids(frame["user"][has_user])
    items, item_ids = factorize_ids(frame["item"])
    for column, indices in [("user", users)] * (has_user is None) + [("item", items)]:
        if len(indices) and indices.min() < 0:
            row = np.flatnonzero(kept)[indices.argmin()]
            raise OsdlError(f"Row {row} of {name} has no {column}. Fill it in, or drop that row.")
    if len(item_ids) >= MAX_ITEMS:
        raise OsdlError(f"{name} has {len(item_ids):,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest.")
    return users.astype(np.int32), user_ids, items.astype(np.int32), item_ids


def _is_blank(ids: pd.Series) -> np.ndarray:
    return (ids.isna() if ids.dtype.kind in "iufbM" else ids.isna() | ids.isin(["", *NO_IDS])).to_numpy()


def _repeated_rows(ratings: Events) -> int:
    pairs = np.sort(pair_keys(ratings.users, ratings.items))
    return int(np.count_nonzero(pairs[1:] == pairs[:-1]))


def warn_of_repeats(events: Events, name: str) -> None:
    """Warn of pairs that are rated twice."""
    if events.are_ratings and (repeats := _repeated_rows(events)):
        kept = "latest rating" if events.time_form else "last row"
        warn(f"Of the rows in {name}, {repeats:,} repeated a user and item. A pair's {kept} counts.", ReadWarning)


def warn_of_blanks(user_ids: Collection[str], item_ids: Collection[str], name: str) -> None:
    """Warn of ids that are blank, or that differ only in the spaces around them, which a table does not show."""
    for role, ids in (("user", user_ids), ("item", item_ids)):
        odd = [text for text in ids if not text or text != text.strip()]
        seen = {"", *set(ids).difference(odd)} if odd else set()
        for text in odd:
            if (bare := text.strip()) in seen:
                fault = "differs from another only in spaces, and is kept apart" if bare else "is blank"
                warn(f"In {name}, the {role} {text!r} {fault}. If that is a slip, fix those rows.", ReadWarning)
                break
            seen.add(bare)


def warn_of_unmatched(events: Events, users: Ids, items: Ids, name: str, *, new_items: bool = False) -> None:
    """Warn of ids that seem to be written otherwise than a model's. Users may always be new."""
    users.match(events.user_ids, f"users in {name}", may_be_new=True)
    items.match(events.item_ids, f"items in {name}", may_be_new=new_items)
