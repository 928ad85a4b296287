"""Files for a fitted model, read as its training table was: the same feedback, column names and order of dates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.columns import PAIR, ROLES
from osdl.core.tables.event_weights import unweighted
from osdl.core.tables.feedback import CONTEXT, EVENT_ROLES, ID_ROLES, RATINGS
from osdl.core.tables.scale import ReadWarning
from osdl.data.readers import ReadOptions, read_feedback, read_ratings
from osdl.data.readers.formats.opening import tables_in
from osdl.data.readers.sources.given import several
from osdl.evaluation.renamed import check_unread_columns, files_of_first, renamed_in
from osdl.model.estimator import OSDL

# A header is looked for in this many of a source's files, and of each file's first rows.
_FILES, _ROWS = 5, 10


def _headings(source: Any, options: ReadOptions) -> set[str]:
    """The cells that could be column names. A pipe shows none, because it can be read only once."""
    if options.is_sql(first := several(source)[0]):
        from osdl.data.readers.sources.databases import column_names  # which loads SQLAlchemy

        return set(column_names(first, options))
    cells = set[str]()
    for file in files_of_first(source)[:_FILES]:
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
        if role in roles and role not in given and name not in given.values() and (name != role or role in ID_ROLES)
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
    frame = unweighted(frame)[0]  # the model applies its own weights of kinds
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
    options = options_for(model, source, replace(options, date_order=order), (*ROLES, *EVENT_ROLES, *ID_ROLES))
    if model.feedback_ == RATINGS and not state.feedback.has_order:
        return named_for(model, read_ratings(source, options=options))
    if not state.feedback.has_order:
        options = replace(options, time_column=options.time_column or "none")
    options = replace(options, feedback=model.feedback_)
    if model.feedback_ == RATINGS:
        return named_for(model, read_feedback(source, options)[0])
    if options.named_columns.get("weight", "none") != "none" and "weight" not in model.columns_:
        warn("This model learned from events with no weights, so only the signs of the weights are used.", ReadWarning)
    return named_for(model, _read_log(model, source, options))


def _read_log(model: OSDL, source: Any, options: ReadOptions) -> pd.DataFrame:
    """Read a log with the model's context columns, and with any of its columns that the source has renamed."""
    schema, headings = model.state_.schema, _headings(source, options)
    names = {role: schema.names[role].removeprefix(CONTEXT) for role in schema.context_roles}
    names = {role: name for role, name in names.items() if name in headings}
    renamed = renamed_in(source, _with_columns(options, names), schema)
    names |= renamed or {}
    frame = read_feedback(source, _with_columns(options, names))[0]
    check_unread_columns(frame.attrs["understood"]["sources"][renamed is not None :], options, schema)
    return frame.rename(columns={CONTEXT + name: role for role, name in names.items() if role.startswith(CONTEXT)})


def _with_columns(options: ReadOptions, names: Mapping[str, str]) -> ReadOptions:
    """`options`, which also name these columns, given by their roles."""
    contexts = [name for role, name in names.items() if role.startswith(CONTEXT)]
    others: dict[str, Any] = {f"{role}_column": name for role, name in names.items() if not role.startswith(CONTEXT)}
    return replace(options, context_columns=(*options.context_columns, *contexts), **others)
