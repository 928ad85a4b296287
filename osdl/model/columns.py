"""Finding the user, item, rating and time in a frame of any kind: pandas, Polars or Arrow.

Other libraries' frames are known by their methods, so none of those libraries is imported or needed.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.column_names import ID_ENDING, ITEM_WORDS, USER_WORDS, key
from osdl.core.errors import OsdlError

ROLES = ("user", "item", "rating", "time")
PAIR = ("user", "item")
# For each role that has one, the name of its column.
Names = Mapping[str, str]


def _id_names(words: str, others: str) -> str:
    word = f"({words.replace(' ', '|')})"
    return f"{word}(s|{ID_ENDING})?|id{word}|{others}"


# Only names that leave no doubt. Unlike a file, a frame comes with no report of how it was understood.
_USUAL = {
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


def _column_names(frame: Any) -> list[str]:
    if isinstance(frame, pd.DataFrame):
        return list(map(str, frame.columns.tolist()))
    return list(frame.collect_schema().names() if hasattr(frame, "collect_schema") else frame.column_names)


def _candidates(role: str, present: list[str], names: Names) -> list[str]:
    if names.get(role) in present:
        return [each for each in present if each == names[role]]
    if role in present and role not in names.values():
        return [each for each in present if each == role]
    free = [each for each in present if each not in names.values()]
    # scikit-learn's transformers put their own name and "__" before a column's.
    return [each for each in free if re.fullmatch(_USUAL[role], key(each.rpartition("__")[2]))]


def find_columns(
    frame: Any, name: str, roles: Sequence[str], names: Names, optional: Sequence[str] = ()
) -> dict[str, str]:
    """Each role's column in an `opened` frame: that in `names`, the role's own name, or its only usual name."""
    present, found = _column_names(frame), {}
    for role in (*roles, *optional):
        if role == "time" and names.get(role) == "none":
            continue
        candidates = _candidates(role, present, names)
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
            )
    return found


def check_named(frame: Any, name: str, names: Names) -> None:
    """Refuse a name that was asked for and is not there, or is asked for twice."""
    present = _column_names(frame)
    for role, column in names.items():
        if column not in present and (role, column) != ("time", "none"):
            raise OsdlError(f"{name} has no column {column!r} ({role}_column). It has {', '.join(present[:12])}.")
        if list(names.values()).count(column) > 1:
            raise OsdlError(f"The column {column!r} is named for two roles. Give each role a column of its own.")


def picked(frame: Any, found: Names) -> pd.DataFrame:
    """The `found` columns of an `opened` frame, in pandas, each under the name of its role. Others may remain."""
    wanted = list(found.values())
    if isinstance(frame, pd.DataFrame):
        present = _column_names(frame)
        if wanted == list(found) and not set(present).intersection(ROLES).difference(found):
            return frame  # picking would take longer than a small prediction
        table = frame.iloc[:, [present.index(each) for each in wanted]]
    else:
        table = frame.select(wanted)
        table = table.collect() if hasattr(table, "collect") else table
        # As floats, which is what integers with gaps would become, long ids would lose digits.
        table = table.to_pandas(integer_object_nulls=True, ignore_metadata=True)
    return table.set_axis(list(found), axis=1)


def standard_frame(
    frame: Any, name: str, roles: Sequence[str], names: Names | None = None, optional: Sequence[str] = ()
) -> pd.DataFrame:
    """Any frame as a pandas one with the columns `roles`, and those of `optional` that it has."""
    frame = opened(frame, name, roles)
    return picked(frame, find_columns(frame, name, roles, names or {}, optional))
