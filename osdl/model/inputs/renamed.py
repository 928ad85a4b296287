"""Columns of a later table that have another name than in training, or that the training table lacked."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.column_names import LIKELY_NAMES, key
from osdl.core.tables.feedback import CONTEXT, kind_text
from osdl.core.tables.scale import ReadWarning

_MEANINGS = {"weight": "weights", "event": "kinds of event", "time": "times", "session": "sessions", "event_id": "ids"}
_NAMES = LIKELY_NAMES | {
    "session": re.compile("(session|visit|invoice|order|basket)(id|no|number)?"),
    "event_id": re.compile("(event|message|insert)id|uuid"),
}
_DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_SAMPLE = 200


def _holds(role: str, cells: pd.Series, kinds: Collection[str]) -> bool:
    """Whether a column's values show its role."""
    cells = cells.dropna().head(_SAMPLE)
    if not len(cells):
        return False
    if role == "event":
        return cells.dtype.kind not in "iuf" and not set(map(kind_text, cells)).isdisjoint(kinds)
    if role == "time" and cells.dtype.kind in "iuf":
        return any(cells.between(unit * 6e8, unit * 4e9).all() for unit in (1, 1e3))
    return role == "time" and (cells.dtype.kind == "M" or all(_DATE.match(str(each)) for each in cells))


def renamed_columns(unused: pd.DataFrame, name: str, missing: dict[str, str], kinds: Sequence[str]) -> dict[str, str]:
    """For the roles that a table seems to lack, those of its `unused` columns that plainly have them, with a note.

    `missing` has each such role's name in training. It is an error if a lacking column would change what rows mean.
    """
    found: dict[str, str] = {}
    for role, known in missing.items():
        free = [each for each in unused if each not in found.values()]
        alike = [each for each in free if key(each) == key(known)]
        alike = alike or [each for each in free if role in _NAMES and _NAMES[role].fullmatch(key(each))]
        if len(alike := alike or [each for each in free if _holds(role, unused[each], kinds)]) > 1:
            raise OsdlError(f"{name} has no column {known!r}, and any of {', '.join(alike)} could be it. Rename one.")
        if alike:
            found[role] = alike[0]
            warn(f"{name} has no column {known!r}, so {alike[0]!r} was read in its place.", ReadWarning)
    rest = [each for each in unused if each not in found.values()]
    for role, known in missing.items():
        if role in found or role.startswith(CONTEXT) or not rest:
            continue
        if role == "weight" and (signed := [x for x in rest if unused[x].dtype.kind in "if" and unused[x].min() < 0]):
            raise OsdlError(
                f"{name} has no column {known!r}, and {signed[0]!r} has numbers below 0. If those are the weights, "
                f"rename it {known!r}. If not, drop it."
            )
        lack = f"{name} has no column {known!r} of {_MEANINGS[role]}"
        warn(f"{lack}. If an unused column has them ({', '.join(rest[:8])}), rename it.", ReadWarning)
    return found
