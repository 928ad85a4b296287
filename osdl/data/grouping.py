"""Grouping rows by user. Before that, repeated event ids are dropped, and each session is given to its user."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.data.readers.report import REPEATED_EVENTS, Report
from osdl.data.shards.partition import partition_by
from osdl.data.shards.writer import GUEST

_SOURCE_ORDER = [("source", "ascending"), ("line", "ascending")]


def grouped_by_user(batches: Iterator[pa.Table], scratch: Path, report: Report) -> Iterator[pa.Table]:
    """Tables of whole users, each with their rows in the order of the sources. Each step takes bounded memory."""
    first = next(batches)
    tables: Iterator[pa.Table] = chain([first], batches)
    steps = regrouping_steps(first.column_names)
    for column, step in steps:
        tables = map(partial(step, report=report), partition_by(column, tables, scratch / f"{column}.arrow"))
    tables = partition_by("user", tables, scratch / "spill.arrow")
    return map(in_source_order, tables) if steps else tables


def regrouping_steps(columns: Sequence[str]) -> list[tuple[str, Callable[..., pa.Table]]]:
    """The columns that rows must be grouped by before their user, each with what is then done to a group."""
    steps = {"event_id": _without_repeats, "session": _with_users_filled}
    return [(column, step) for column, step in steps.items() if column in columns]


def in_source_order(table: pa.Table) -> pa.Table:
    return table.sort_by(_SOURCE_ORDER)


def _first_of_each(texts: pa.ChunkedArray) -> np.ndarray:
    """The index of each distinct text's first row."""
    codes = texts.combine_chunks().dictionary_encode(null_encoding="encode").indices
    return np.unique(codes.to_numpy(), return_index=True)[1]


def _without_repeats(table: pa.Table, report: Report) -> pa.Table:
    """The first row of each event id, and every row that has none."""
    keep = np.array(table["event_id"].is_null())
    keep[_first_of_each(table["event_id"])] = True
    report.dropped[REPEATED_EVENTS] += int((~keep).sum())
    return table.filter(keep)


def _with_users_filled(table: pa.Table, report: Report) -> pa.Table:
    """Whole sessions, in which a row with no user gets the first user to sign in, or else a stand-in for a guest."""
    signed_in = table.filter(table["user"].is_valid()).sort_by([("time", "ascending"), *_SOURCE_ORDER])
    firsts = signed_in.take(_first_of_each(signed_in["session"]))
    owners = firsts["user"].take(pc.index_in(table["session"], firsts["session"]))
    guests = pc.utf8_replace_slice(table["session"], 0, 0, GUEST)
    return table.set_column(table.column_names.index("user"), "user", pc.coalesce(table["user"], owners, guests))
