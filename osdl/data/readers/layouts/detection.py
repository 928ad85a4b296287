"""Telling a long table from a wide one. Where it could be either, the user is asked."""

from dataclasses import replace

import numpy as np

from osdl.core.tables.feedback import EVENTS
from osdl.data.readers.cells.names import (
    are_placeholders,
    columns_named,
    is_id_name,
    names_a_statistic,
    names_an_index,
    names_some_id,
    roles_named,
)
from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.layouts.jester import jester_layout
from osdl.data.readers.layouts.long import LongLayout
from osdl.data.readers.layouts.long_columns import long_layout
from osdl.data.readers.layouts.long_order import may_be_wide
from osdl.data.readers.layouts.outline import Outline, outline_of
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.layouts.wide_columns import wide_layout
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import Table

Layout = LongLayout | WideLayout


def layout_of(table: Table, options: ReadOptions, pairs: bool) -> Layout:
    outline = outline_of(table, options)
    if options.feedback == EVENTS:
        if table.is_matrix or options.layout in ("wide", "jester"):
            raise outline.fault("a log has a row for each event, and cannot be a wide table. Save it as a long one.")
        return long_layout(outline, options, pairs)
    if options.layout == "wide":
        return wide_layout(outline, options)
    if options.layout == "long" or options.item_column or options.rating_column:
        return long_layout(outline, options, pairs)
    first = outline.header or outline.rows[0]
    roles = roles_named(outline.with_partitions().names or first.cells) if outline.header or not table.typed else set()
    if options.layout is None and "item" not in roles and "rating" in roles and _ends_in_a_score(outline, options):
        return wide_layout(outline, options)
    if options.layout is None and not table.is_matrix and roles & {"item", "rating"} and outline.header:
        return long_layout(outline, options, pairs)
    if options.layout is None and options.id_column is None and _is_long_under_placeholders(outline, options):
        return long_layout(outline, options, pairs)
    if jester := jester_layout(outline, options):
        return jester
    if table.is_matrix or not _is_long(outline, options, roles):
        return wide_layout(outline, options)
    return long_layout(outline, options, pairs)


def _ends_in_a_score(outline: Outline, options: ReadOptions) -> bool:
    """Whether a last column such as Overall follows a row of ratings for each user."""
    first, *rows = [outline.header, *outline.rows] if outline.header else outline.rows
    names, parser = first.cells, RatingParser(options)
    if len(names) < 5 or not names_a_statistic(names[-1]) or any(map(names_some_id, names[1:])):
        return False
    numeric = not any(parser.is_text(cell) for row in rows for cell in row.cells[1:])
    return numeric and len({row[0] for row in rows}) == len(rows) > 1


def _is_long_under_placeholders(outline: Outline, options: ReadOptions) -> bool:
    first = outline.header or outline.rows[0]
    if (
        outline.table.is_matrix
        or options.header is False
        or len(first.filled) > 4
        or not are_placeholders(first.filled)
    ):
        return False
    headed = outline if outline.header else outline.with_header()
    # Beside a column of row names, they may be the items of a wide table.
    return headed.names[0] != "" or not may_be_wide(headed, [x for x, name in enumerate(headed.names) if name], options)


def _is_long(outline: Outline, options: ReadOptions, roles: set[str]) -> bool:
    parser = RatingParser(options)
    columns = outline.used_columns
    first = outline.header or outline.rows[0]
    rows = outline.rows if outline.header else outline.rows[1:]
    if options.id_column is not None or _has_ids_last(outline, columns, parser):
        return False
    if roles & {"item", "rating"} and options.header is not False:
        return len(columns) <= 4 or all(map(parser.is_text, first.filled))
    if len(columns) > 4 or len(columns) < 2:
        return len(columns) < 2 and outline.width <= 4
    if len(columns) == 2:
        return outline.width <= 4
    corner, names = first[columns[0]], [first[column] for column in columns[1:]]
    if not outline.header:
        named_corner = bool(columns_named("user", [corner, *names])[:1] == [0]) or names_an_index(corner)
        named_corner &= len(corner) != 1 and all(row[columns[0]] != corner for row in rows)
        has_header = all(names) and (named_corner or all(map(parser.is_text, names)))
        if not has_header or not outline.may_have_header or options.header is False:
            return True
    # A few columns of unknown names. They are items if the rest is numbers, with a row for each user.
    ids = [row[columns[0]] for row in rows]
    if any(parser.is_text(row[column]) for row in rows for column in columns[1:]):
        return True
    if any(parser.is_empty(row[column]) for row in rows for column in columns[:2]):
        return False
    labelled = "user" in roles or names_an_index(corner) or any(number(each) is None for each in ids)
    return not (labelled and len(set(ids)) == len(ids) > 1)


def _has_ids_last(outline: Outline, columns: list[int], parser: RatingParser) -> bool:
    """Whether columns of ratings are followed by one that is headed as the users'."""
    first, *rows = [outline.header, *outline.rows] if outline.header else outline.rows
    if len(columns) < 3 or len(rows) < 2 or not is_id_name(first[columns[-1]]) or not first[columns[-1]]:
        return False
    values = replace(outline, rows=rows).numbers(columns[:-1], parser)
    numeric = not any(parser.is_text(row[column]) for row in rows for column in columns[:-1])
    return numeric and len({row[columns[-1]] for row in rows}) == len(rows) and not (np.abs(values) > 10).any()
