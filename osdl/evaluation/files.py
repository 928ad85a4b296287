"""Files for a fitted model, read as its training table was: the same feedback, column names and order of dates."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.columns import PAIR, ROLES
from osdl.core.tables.feedback import EVENT_ROLES, RATINGS
from osdl.core.tables.scale import ReadWarning
from osdl.data.readers import ReadOptions, read_feedback, read_ratings
from osdl.data.readers.formats.opening import tables_in
from osdl.data.readers.stream import files_at, several
from osdl.data.store import is_s3
from osdl.model.estimator import OSDL

# A header is looked for in this many of a source's files, and of each file's first rows.
_FILES, _ROWS = 5, 10


def _headings(source: Any, options: ReadOptions) -> set[str]:
    """The cells that could be column names. A pipe shows none, because it can be read only once."""
    first = several(source)[0]
    path, cells = os.path.expanduser(first), set[str]()
    for file in files_at(first)[:_FILES] if is_s3(first) or os.path.isfile(path) or os.path.isdir(path) else ():
        with suppress(OsdlError):  # reading it will say what is wrong
            for table in tables_in(file, options):
                cells.update(table.labels or (cell for row in table.head[:_ROWS] for cell in row.cells))
    return cells


def options_for(model: OSDL, source: Any, options: ReadOptions, roles: Sequence[str] = PAIR) -> ReadOptions:
    """`options`, and for each of `roles` that they leave open, the model's name for it if `source` has that column."""
    given = options.named_columns
    names = {
        role: name
        for role, name in model.columns_.items()
        if role in roles and role not in given and name not in (role, *given.values())
    }
    if not names:
        return options
    headings = _headings(source, options) | {"none"}
    if set(PAIR) <= headings and not {model.columns_[role] for role in PAIR} <= headings:
        headings -= set(PAIR)  # a table of earlier results, whose "user" is not the model's column of that name
    chosen: dict[str, Any] = {f"{role}_column": name for role, name in names.items() if name in headings}
    return replace(options, **chosen)


def named_for(model: OSDL, frame: pd.DataFrame) -> pd.DataFrame:
    """What a reader returned, under the names by which the model knows its columns."""
    names = {role: name for role, name in model.columns_.items() if role in frame}
    in_the_way = [name for name in names.values() if name in frame and name not in names]
    return frame.drop(columns=in_the_way).rename(columns=names)


def read_for(model: OSDL, source: Any, options: ReadOptions) -> pd.DataFrame:
    """The ratings or events in a file, in several, or in shards."""
    state = model.state_
    if options.asked_feedback not in (None, model.feedback_):
        raise OsdlError(
            f"This model learned from {model.feedback_}, and the options are for {options.asked_feedback}. "
            "Leave them out, or fit a new model."
        )
    order = options.date_order or state.schema.time_form.get("order")
    options = options_for(model, source, replace(options, date_order=order), (*ROLES, *EVENT_ROLES))
    if model.feedback_ == RATINGS and not state.feedback.has_order:
        return named_for(model, read_ratings(source, options=options))
    if not state.feedback.has_order:
        options = replace(options, time_column=options.time_column or "none")
    frame, _ = read_feedback(source, replace(options, feedback=model.feedback_))
    if options.named_columns.get("weight", "none") != "none" and "weight" not in model.columns_:
        warn("This model learned from events with no weights, so the column of weights is not used.", ReadWarning)
    return named_for(model, frame)
