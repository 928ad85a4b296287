"""Working out which columns of a wide table are items, and refusing a table that may not be wide at all."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from osdl.core.tables.scale import USUAL_MARKS
from osdl.data.readers.cells.names import (
    columns_named,
    is_id_name,
    key,
    may_name_items,
    names_a_summary,
    names_an_index,
    names_some_id,
    roles_named,
)
from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.layouts.id_cells import column_texts
from osdl.data.readers.layouts.long_order import NAME_THE_COLUMNS
from osdl.data.readers.layouts.oddities import Oddity, described, oddities
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.layouts.wide_labels import find_ids, with_any_header
from osdl.data.readers.options import ReadOptions


def wide_layout(outline: Outline, options: ReadOptions) -> WideLayout:
    parser = RatingParser(options)
    outline = with_any_header(outline, options).with_further_headers()
    if "user" in roles_named(list(outline.table.partitions)):
        outline = outline.with_partitions()
    time_column = _time_column(outline, options, parser)
    start = next(iter(outline.used_columns), 0)
    left_out = {time_column, *outline.hidden}
    columns = [column for column in range(start, outline.full_width) if column not in left_out]
    transposed = bool(options.item_column)
    id_column: int | None = None
    if wanted := options.item_column or options.user_column:
        id_column = outline.column("item" if transposed else "user", wanted)
    elif columns:
        outline, id_column = find_ids(outline, columns, options)
        outline = _noting_rows_of_items(outline, id_column)
    if not outline.header and id_column is None:
        columns = [column for column in range(outline.full_width) if column not in left_out]
    # An unnamed column before the ids is the row numbers that pandas and R write.
    if outline.header and id_column and id_column > start and names_an_index(outline.header[start]):
        columns = [column for column in columns if column != start]
    outline, items = _without_details(outline, [x for x in columns if x != id_column], id_column, options)
    if not items:
        raise outline.fault("the table has no column of ratings. Check --delimiter.")
    if not options.layout and (nested := outline.table.nested.intersection(items)):
        raise outline.fault(
            f"nested keys such as '{outline.label(min(nested))}' would be read as the items of a wide table. If they "
            f"are, pass --layout wide. Otherwise: {NAME_THE_COLUMNS}."
        )
    odd = _odd_columns(outline, items, id_column, options)
    if odd and odd[-1].place == items[-1] and (margin := _margin(outline, id_column, items[-1])):
        outline = outline.noting(
            f"the row and the column '{outline.label(items[-1])}' sum up the others, and were left out."
        )
        options, items = replace(options, drop_rows=(*options.drop_rows, margin)), items[:-1]
        odd = _odd_columns(outline, items, id_column, options)
    advice = described(odd, [outline.option("drop", each.place) for each in odd]) if odd else ""
    if not options.layout and not outline.table.is_matrix:
        _refuse_in_doubt(outline, id_column, items, parser, advice if any(each.certain for each in odd) else "")
    if odd:
        outline = outline.noting(f"{advice} They were read as ratings.")
    return WideLayout(
        outline=outline,
        options=options,
        width=outline.full_width,
        item_columns=items,
        id_column=id_column,
        time_column=time_column,
        transposed=transposed,
    )


def _noting_rows_of_items(outline: Outline, id_column: int | None) -> Outline:
    if id_column is None or not outline.header or not may_name_items(outline.header[id_column]):
        return outline
    return outline.noting(
        f"each row was read as a user, although their ids are headed '{outline.label(id_column)}'. "
        f"If each row is an item, pass --layout wide {outline.option('item', id_column)}."
    )


def _time_column(outline: Outline, options: ReadOptions, parser: RatingParser) -> int | None:
    if options.time_column and key(options.time_column) != "none":
        return outline.column("time", options.time_column)
    for column in columns_named("time", outline.names):
        cells = [cell for cell in outline.cells(column) if cell]
        # An item may be called Time.
        if cells and all(parser.is_text(cell) or (number(cell) or 0) > 10_000 for cell in cells):
            return column
    return None


def _holds_text(outline: Outline, column: int, parser: RatingParser) -> bool:
    cells = [cell for cell in outline.cells(column) if cell]
    return len(cells) > 1 and all(map(parser.is_text, cells))


def _without_details(
    outline: Outline, items: list[int], id_column: int | None, options: ReadOptions
) -> tuple[Outline, list[int]]:
    """The items without the named columns that describe each user: text, and further ids."""
    if not (header := outline.header) or (id_column is None and not options.layout):
        return outline, items
    parser = RatingParser(options)
    texts = {column for column in items if _holds_text(outline, column, parser)}
    named = [
        column for column in items if header[column] and (is_id_name(header[column]) or names_some_id(header[column]))
    ]
    ids = {x for x, values in zip(named, outline.numbers(named, parser).T, strict=True) if (values > 1000).any()}
    rest = [column for column in items if column not in texts and column not in ids]
    if len(rest) < 2 or (len(rest) < len(texts) and len(rest) < 4 and not options.layout):
        return outline, items
    for column in sorted(texts | ids):
        what = "text" if column in texts else "ids"
        note = f"The column {outline.label(column)} of {outline.table.name} holds {what}, and was left out."
        outline = replace(outline, notes=(*outline.notes, note))
    return outline, rest


def _odd_columns(outline: Outline, items: list[int], id_column: int | None, options: ReadOptions) -> list[Oddity]:
    """The odd ones among the items, each with its column as its place."""
    parser = RatingParser(options)
    names = [outline.header[column] if outline.header else "" for column in items]
    if id_column is not None:  # a row of totals would hide a column of them
        summaries = {*options.drop_rows, *filter(None, names[-1:])}
        rows = [row for row in outline.rows if row[id_column] not in summaries and not names_a_summary(row[id_column])]
        outline = replace(outline, rows=rows)
    found = oddities(outline.numbers(items, parser).T, names, [outline.label(x) for x in items], "columns")
    return [replace(each, place=items[each.place]) for each in found if not options.scale or "sum up" in each.reason]


def _margin(outline: Outline, id_column: int | None, last_column: int) -> str | None:
    """The name of a pivot table's margins: a last column of summaries, and a last row of the same name."""
    if id_column is None or not outline.header:
        return None
    table, last = outline.table, ""
    for block in table.blocks(outline.first_line, outline.full_width):
        ids = column_texts(table, block, id_column)
        last = next(iter(ids.filter(pc.not_equal(ids, ""))[-1:].to_pylist()), last)
    return last if last == outline.header[last_column] else None


def _refuse_in_doubt(outline: Outline, id_column: int | None, items: list[int], parser: RatingParser, odd: str) -> None:
    first = f"the first row ({outline.rows[0]})" if outline.rows else "each row"
    or_long = f"If {first} is one rating: {NAME_THE_COLUMNS}, by name or position."
    real = "If these are real ratings, pass --layout wide."
    if not (doubt := _sign_of_a_long_table(outline, id_column, items, parser)):
        if texts := [column for column in items if _holds_text(outline, column, parser)]:
            found = [Oddity(place=x, reason=f"{outline.label(x)} holds text", certain=True) for x in texts]
            advice = described(found, [outline.option("drop", column) for column in texts])
            raise outline.fault(f"{advice} {or_long}")
        if odd:
            raise outline.fault(f"{odd} {real} {or_long}")
    if doubt := doubt or _column_of_large_numbers(outline, items, parser):
        raise outline.fault(
            f"the table may not have a row for each user and a column for each item, as {doubt}. "
            f"If it has, pass --layout wide. {or_long}"
        )


def _sign_of_a_long_table(
    outline: Outline, id_column: int | None, items: list[int], parser: RatingParser
) -> str | None:
    rows = len(outline.rows)
    if id_column is not None:
        repeated = len(set(outline.cells(id_column))) < 0.8 * rows
        return f"the ids in {outline.label(id_column)} repeat" if repeated else None
    values = outline.numbers(items, parser)
    if rows < 10 or len(items) < 3 or not (values[:, :2] % 1 == 0).all():
        return None
    # Two columns of ratings would often agree with another row's, and would not be sorted.
    pairs, levels = len(np.unique(values[:, :2], axis=0)), [len(np.unique(values[:, x])) for x in (0, 1)]
    in_order = any(3 <= levels[x] <= 0.6 * rows and (np.diff(values[:, x]) >= 0).all() for x in (0, 1))
    smallest = np.nanmin(np.nan_to_num(np.abs(values[:, 2:])).max(axis=0))
    larger = len(items) <= 8 and not np.isnan(values).any() and values[:, :2].max(axis=0).min() > max(10, 2 * smallest)
    if pairs >= 0.95 * rows and (in_order or larger):
        return "its first two columns look like the ids of a user and an item"
    return None


def _column_of_large_numbers(outline: Outline, items: list[int], parser: RatingParser) -> str | None:
    values = outline.numbers(items, parser)
    sizes = np.where(np.isin(values, USUAL_MARKS) | ~np.isfinite(values), np.nan, np.abs(values))
    used = np.flatnonzero(~np.isnan(sizes).all(axis=0))
    if len(used) < 2:
        return None
    largest, typical = np.nanmax(sizes[:, used], axis=0), np.nanquantile(sizes[:, used], 0.75, axis=0)
    usual = max(5, np.quantile(largest, 0 if len(used) <= 4 and len(sizes) >= 10 else 0.5, method="lower"))
    if typical.max() > 3 * usual:
        odd = typical.argmax()
        return f"{outline.label(items[used[odd]])} holds numbers up to {largest[odd]:.12g}, unlike the others"
    return None
