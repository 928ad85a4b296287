"""Finding the user, item, rating, time, weight and event in a frame of any kind: pandas, Polars or Arrow.

Other libraries' frames are known by their methods, so none of those libraries is imported or needed.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.column_names import ID_ENDING, ITEM_WORDS, USER_WORDS, columns_named, key, names_item_ids
from osdl.core.tables.dates import is_time_of_day
from osdl.core.tables.feedback import CONTEXT, EVENT_ROLES, EVENTS, RATINGS, asked_feedback, is_plain_log, is_read_log
from osdl.core.tables.scale import ReadWarning

ROLES = ("user", "item", "rating", "time")
PAIR = ("user", "item")
# For each role that has one, the name of its column.
Names = Mapping[str, str]


def _id_names(words: str, others: str) -> str:
    word = f"({words.replace(' ', '|')})"
    return f"{word}(s|{ID_ENDING})?|id{word}|{others}"


# Names that leave no doubt. One of these goes before the others that `columns_named` knows.
_SURE = {
    "user": _id_names(f"user {USER_WORDS}", "uid|username"),
    "item": _id_names(f"item {ITEM_WORDS}", "iid|asin|isbn|sku"),
    "rating": "(user|my|star|overall|review|item|book|movie|product|joke)?(ratings?|score)|ratingvalue|stars|overall",
    "time": "(unix)?timestamp(ms|s|utc)?|datetime|date|time|unix(review)?time|(rating|rated|review)(at|on|date|time)",
}


def is_frame(value: Any) -> bool:
    """Whether this is a table with named columns, rather than a single column or a list."""
    return any(hasattr(type(value), name) for name in ("columns", "read_all", "to_table"))


def _from_pairs(pairs: Any, name: str, roles: Sequence[str]) -> pd.DataFrame:
    listed = isinstance(pairs, list | tuple) and all(isinstance(row, list | tuple | np.ndarray) for row in pairs)
    array = np.array(pairs, dtype=object) if listed else pairs
    is_array = isinstance(array, np.ndarray)
    if is_array and array.dtype.names:
        return pd.DataFrame(array)
    if is_array and array.shape[1:] == (2,) and set(roles) <= set(PAIR):
        return pd.DataFrame(array, columns=PAIR)
    raise OsdlError(
        f"{name} must be a DataFrame with the columns {', '.join(roles)}, not a {type(pairs).__name__}"
        f"{f' of shape {array.shape}' if is_array else ''}. An array will do only for pairs: one column of users "
        "and one of items. osdl.read_ratings makes a frame from a file, an array or a sparse matrix."
    )


def opened(frame: Any, name: str, roles: Sequence[str]) -> Any:
    """A frame whose columns can be listed and picked. An array of two columns holds users, then items."""
    if not is_frame(frame):
        return _from_pairs(frame, name, roles)
    if isinstance(frame, pd.DataFrame):
        unnamed = frame.columns.tolist() == [0, 1] and set(roles) == set(PAIR)
        return frame.set_axis(PAIR, axis=1) if unnamed else frame
    for method in ("read_all", "to_table", "to_arrow_table"):  # an Arrow stream, an Arrow dataset, a query
        if hasattr(type(frame), method):
            return getattr(frame, method)()
    if not (hasattr(frame, "collect_schema") or hasattr(frame, "column_names")):
        raise OsdlError(f"{name} is a kind of frame that osdl does not know. Convert it to pandas, Polars or Arrow.")
    return frame


def column_names(frame: Any) -> list[str]:
    """The names of an `opened` frame's columns, as text."""
    if isinstance(frame, pd.DataFrame):
        return list(map(str, frame.columns.tolist()))
    return list(frame.collect_schema().names() if hasattr(frame, "collect_schema") else frame.column_names)


def _is_switched_off(role: str, column: str | None) -> bool:
    return column == "none" and role not in (*PAIR, "rating")


def _candidates(role: str, present: list[str], names: Names, needed: bool = True) -> list[str]:
    if names.get(role) in present:
        return [each for each in present if each == names[role]]
    if role in present and role not in names.values():
        return [each for each in present if each == role]
    if role not in ROLES:
        return []
    # scikit-learn's transformers put their own name and "__" before a column's.
    free = ["" if each in names.values() else each.rpartition("__")[2] for each in present]
    sure = [each if re.fullmatch(_SURE[role], key(each)) else "" for each in free]
    # Where a rating is optional, as among pairs, a column such as "value" or "note" is more likely something else.
    if any(sure) or (role == "rating" and not needed):
        columns = columns_named(role, sure) or [column for column, each in enumerate(sure) if each]
    else:
        columns = columns_named(role, free)
        if [key(free[column]) for column in columns] == ["title"]:  # which may head a review, or be shared
            columns = [column for column, each in enumerate(free) if names_item_ids(each)] + columns
    return [present[column] for column in columns[: 1 if role == "time" else None]]


def find_columns(
    frame: Any, name: str, roles: Sequence[str], names: Names, optional: Sequence[str] = ()
) -> dict[str, str]:
    """Each role's column in an `opened` frame: that in `names`, the role's own name, or its surest usual name."""
    present, found = column_names(frame), {}
    for role in (*roles, *optional):
        if _is_switched_off(role, names.get(role)):
            continue
        candidates = _candidates(role, present, names, role in roles)
        if len(candidates) == 1:
            found[role] = candidates[0]
        elif len(set(candidates)) > 1 and role != "time":
            raise OsdlError(
                f"{name} has more than one column that could be the {role}: {', '.join(candidates)}. "
                f"Say which with {role}_column={candidates[0]!r}, or drop the others."
            )
        elif role in roles:
            raise OsdlError(
                f"{name} has {'more than one' if candidates else 'no'} column {names.get(role, role)!r}. It needs "
                f"{', '.join(roles)}, and has {', '.join(present[:12]) or 'none'}. Rename the column, or name it "
                f"with {role}_column= when you make the model."
                + " For a model of events, which have no ratings, use osdl.fit."
                * (role == "rating" and not candidates)
            )
    return found


def check_named(frame: Any, name: str, names: Names) -> None:
    """Refuse a name that was asked for and is not there, or is asked for twice."""
    present = column_names(frame)
    for role, column in names.items():
        if column not in present and not _is_switched_off(role, column):
            argument = "context_columns" if role.startswith(CONTEXT) else f"{role}_column"
            raise OsdlError(f"{name} has no column {column!r} ({argument}). It has {', '.join(present[:12])}.")
        if column in present and list(names.values()).count(column) > 1:
            raise OsdlError(f"The column {column!r} is named for two roles. Give each role a column of its own.")


def feedback_of(frame: Any, name: str, names: Names, feedback: str | None, event_weights: Any = None) -> str:
    """Whether an `opened` frame holds "ratings" or "events". `names` has only the columns that the user named."""
    present = column_names(frame)
    if event_weights and not _candidates("event", present, names):
        raise OsdlError(f"{name} has no column of kinds for event_weights to weigh. Name it with event_column=.")
    if asked := asked_feedback(feedback, names, event_weights):
        return asked
    if _candidates("rating", present, names):
        return RATINGS
    used = set(find_columns(frame, name, PAIR, names, ["time"]).values())
    if used & set(date_and_clock := _date_and_clock(present)):
        used.update(date_and_clock)
    others = [each for each in present if each not in used]
    if names.get("time") == "none":
        others = [each for each in others if not columns_named("time", [each])]
    if is_plain_log(others) or is_read_log(frame):
        return EVENTS
    raise OsdlError(
        f"{name} has no column 'rating', and has {', '.join(present[:12])}. If one of them holds ratings, rename it, "
        'or name it with rating_column=. If each row is an event, such as a click or a purchase, pass feedback="events"'
        ", and weight_column= for a column such as a quantity."
    )


def _date_and_clock(present: list[str]) -> list[str]:
    """The two columns that a time may be spread over."""
    by_key = {key(each): each for each in present}
    return [by_key["date"], by_key["time"]] if {"date", "time"} <= by_key.keys() else []


def _in_pandas(frame: Any, wanted: list[str]) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        present = column_names(frame)
        return frame.iloc[:, [present.index(each) for each in wanted]]
    table = frame.select(wanted)
    table = table.collect() if hasattr(table, "collect") else table
    # Arrow, through which Polars converts, has no integers of 128 bits.
    long = [each for each in wanted if str(getattr(table[each], "dtype", "")).endswith("Int128")]
    # As floats, which is what integers with gaps would become, long ids would lose digits.
    converted = (table.cast(dict.fromkeys(long, str)) if long else table).to_pandas(
        integer_object_nulls=True, ignore_metadata=True
    )
    return converted.assign(**{each: pd.Series(table[each].to_list(), dtype=object) for each in long})


def picked(frame: Any, found: Names) -> pd.DataFrame:
    """The `found` columns of an `opened` frame, in pandas, each under the name of its role. Others may remain."""
    wanted, present = list(found.values()), column_names(frame)
    spread = _date_and_clock(present) if "time" in found else []
    is_standard = wanted == list(found) and not set(present).intersection((*ROLES, *EVENT_ROLES)).difference(found)
    if isinstance(frame, pd.DataFrame) and is_standard and not spread:
        return frame  # picking would take longer than a small prediction
    table = _in_pandas(frame, wanted).set_axis(list(found), axis=1)
    if spread and found["time"] in spread:
        date, clock = (column for _, column in _in_pandas(frame, spread).items())
        if is_time_of_day(map(str, clock.dropna().head())):
            joined = date.astype(str).str.removesuffix(" 00:00:00") + " " + clock.astype(str).where(clock.notna(), "")
            table["time"] = joined.where(date.notna()).to_numpy()
    table.attrs["columns"] = dict(found)  # a name such as "date" says how to read the column's numbers
    return table


def standard_frame(
    frame: Any, name: str, roles: Sequence[str], names: Names | None = None, optional: Sequence[str] = ()
) -> pd.DataFrame:
    """Any frame as a pandas one with the columns `roles`, and those of `optional` that it has."""
    frame, names = opened(frame, name, roles), names or {}
    if _has_own_names(frame, names):
        names = {role: column for role, column in names.items() if role not in PAIR}
    if isinstance(frame, pd.DataFrame) and any(frame.index.names):
        # The ids may be in the index, as they are after set_index or groupby.
        present, levels = column_names(frame), [each for each in frame.index.names if isinstance(each, str)]
        lacking = [role for role in PAIR if role in (*roles, *optional) and not _candidates(role, present, names)]
        if ids := [each for role in lacking for each in _candidates(role, levels, names) if each not in present]:
            frame = frame.reset_index(ids)
    found = find_columns(frame, name, roles, names, optional)
    table = picked(frame, found)
    if (*roles, *optional) == ("item", "user") and "user" not in found:
        _check_one_list(table["item"], frame, name)
    return table


def _has_own_names(frame: Any, names: Names) -> bool:
    """Whether "user" and "item" mean just that, as in osdl's results, though `names` has one for the other role."""
    if names.get("user") != "item" and names.get("item") != "user":
        return False
    present = set(column_names(frame))
    return present >= set(PAIR) and (present >= {"score", "rank"} or any(names.get(x) not in present for x in PAIR))


def _check_one_list(items: pd.Series, frame: Any, name: str) -> None:
    """Warn of a table of items that may have users under a name that is not known."""
    has_labels = isinstance(frame, pd.DataFrame) and not (frame.index.is_unique and frame.index.dtype.kind == "i")
    if has_labels or (len(column_names(frame)) > 1 and items.duplicated().any()):
        warn_of_one_list(name)


def warn_of_one_list(name: str) -> None:
    warn(f"{name} was read as one list for all users. If it has users, put them in a column 'user'.", ReadWarning)
