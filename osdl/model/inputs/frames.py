"""From a frame, whose columns have their roles' names, to `Events`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import Ids, factorize_ids
from osdl.core.rows import pair_keys
from osdl.core.tables.event_weights import event_weights_of
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import TimeForm, seconds_and_form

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


def events_of(
    frame: pd.DataFrame, name: str, event_weights: Any, *, allow_empty: bool = False, form: TimeForm | None = None
) -> Events:
    """A frame's events. Rows with no user, as a guest's are, are dropped and counted."""
    weights, has_user = event_weights_of(frame, event_weights, name), ~_is_blank(frame["user"])
    times, form = seconds_and_form(frame["time"], name, form) if "time" in frame else (None, None)
    if dropped := np.count_nonzero(~has_user):
        warn(f"Of the {len(frame):,} rows in {name}, {dropped:,} have no user, and were dropped.", ReadWarning)
        frame, weights, times = frame[has_user], weights[has_user], None if times is None else times[has_user]
    if not (len(weights) or allow_empty):
        raise OsdlError(f"{name} holds no events. Give at least one row with a user and an item.")
    return Events(*_indexed_ids(frame, name, has_user), weights, times=times, time_form=form, are_ratings=False)


def _indexed_ids(
    frame: pd.DataFrame, name: str, kept: np.ndarray
) -> tuple[np.ndarray, list[str], np.ndarray, list[str]]:
    """The first four fields of `Events`. `kept` marks those rows of the caller's frame that `frame` still has."""
    users, user_ids = factorize_ids(frame["user"])
    items, item_ids = factorize_ids(frame["item"])
    for column, indices in (("user", users), ("item", items)):
        if len(indices) and indices.min() < 0:
            row = np.flatnonzero(kept)[indices.argmin()]
            raise OsdlError(f"Row {row} of {name} has no {column}. Fill it in, or drop that row.")
    if len(item_ids) >= MAX_ITEMS:
        raise OsdlError(f"{name} has {len(item_ids):,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest.")
    return users.astype(np.int32), user_ids, items.astype(np.int32), item_ids


def _is_blank(ids: pd.Series) -> np.ndarray:
    return (ids.isna() if ids.dtype.kind in "iufbM" else ids.isna() | ids.isin([""])).to_numpy()


def _repeated_rows(ratings: Events) -> int:
    pairs = np.sort(pair_keys(ratings.users, ratings.items))
    return int(np.count_nonzero(pairs[1:] == pairs[:-1]))


def warn_of_repeats(events: Events, name: str) -> None:
    """Warn of pairs that are rated twice."""
    if events.are_ratings and (repeats := _repeated_rows(events)):
        kept = "latest rating" if events.time_form else "last row"
        warn(f"Of the rows in {name}, {repeats:,} repeated a user and item. A pair's {kept} counts.", ReadWarning)


def warn_of_blanks(events: Events, name: str) -> None:
    """Warn of ids that are blank, or that differ only in the spaces around them, which a table does not show."""
    for role, ids in (("user", events.user_ids), ("item", events.item_ids)):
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
