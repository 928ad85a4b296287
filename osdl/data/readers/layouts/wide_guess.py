"""Working out a wide table: its header, its column of ids, and whether it is Jester's."""

from dataclasses import replace

import numpy as np

from osdl.core.scale import USUAL_MARKS
from osdl.data.readers.layouts.long import NAME_THE_COLUMNS, used_columns
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.names import columns_named, key, names_a_summary, names_an_index
from osdl.data.readers.numbers import RatingParser, number
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import Row

_JESTER_MARK = 99
_JESTER_JOKES = 100


def _width(outline: Outline) -> int:
    if outline.header or outline.table.gaps_shift_cells:
        return outline.width
    return max(len(row.cells) for row in outline.rows)


def _numbers(rows: list[Row], columns: range | list[int], parser: RatingParser) -> np.ndarray:
    """The cells as numbers, with NaN for all that are not ratings."""
    known = {cell: parser.rating(cell) for cell in {"", *(cell for row in rows for cell in row.cells)}}
    values = [[known[row[column]] for column in columns] for row in rows]
    return np.array(values, float).reshape(len(rows), len(columns))


def jester_layout(outline: Outline, options: ReadOptions) -> WideLayout | None:
    """Jester's layout, if a column counts the ratings after it. An index may come before that column."""
    width, parser = _width(outline), RatingParser(ReadOptions())
    start = next(iter(used_columns(outline)), 0)
    rows = outline.rows[1:] if outline.may_have_header and len(outline.rows) > 1 else outline.rows
    values = _numbers(rows, range(width), parser)
    candidates = {None: (start, start + 1), True: (start + 1,), False: (start,)}[options.id_column]
    count = next((x for x in candidates if x < width - 2 and rows and _counts_ratings(values, x)), None)
    if count is None:
        if options.layout != "jester":
            return None
        count = candidates[0]
    if outline.may_have_header and options.header is None:
        first = outline.rows[0]
        texts = sum(map(parser.is_text, first.cells[count + 1 :]))
        names = [number(cell) for cell in first.cells[count + 1 :] if cell]
        counting = len(names) > 2 and None not in names and (np.diff(np.array(names, float)) == 1).all()
        if number(first[count]) is None or texts > 1 or (counting and number(first[count]) != len(names)):
            outline = outline.with_header()
    id_column = count - 1 if count > start else None
    header = outline.header
    if id_column is not None and header and not header[id_column] and outline.rows[0][id_column] == "0":
        id_column = None  # pandas' row numbers, where Jester's count from 1
    marked = replace(options, missing=(*options.missing, str(_JESTER_MARK)))
    return WideLayout(outline, marked, width, list(range(count + 1, width)), id_column, count)


def _counts_ratings(values: np.ndarray, column: int) -> bool:
    counts, cells = values[:, column], values[:, column + 1 :]
    marked = cells == _JESTER_MARK
    rated = ~np.isnan(cells) & ~marked
    agreeing = (counts == rated.sum(axis=1)).mean()
    in_scale = (np.abs(cells[rated]) <= 10).mean() > 0.99 if rated.any() else False
    if cells.shape[1] < 5:
        return bool(agreeing == 1 and marked.any() and in_scale and len(counts) > 1)
    if agreeing >= 0.8:
        return bool(marked.any() or counts.max() > 10 or (len(set(counts)) > 2 and len(counts) >= 10))
    # An edition whose counts are off. Ids would not repeat.
    possible = (counts >= 0) & (counts <= cells.shape[1]) & (counts % 1 == 0)
    repeated = len(set(counts)) < len(counts)
    jester_like = cells.shape[1] >= _JESTER_JOKES and marked.mean() > 0.05 and in_scale
    return bool(
        jester_like and possible.all() and repeated and counts.max() > 10 and (counts == _JESTER_MARK).mean() < 0.05
    )


def wide_layout(outline: Outline, options: ReadOptions) -> WideLayout:
    parser = RatingParser(options)
    start = next(iter(used_columns(outline)), 0)
    if outline.may_have_header and options.header is None and _starts_with_items(outline, start, parser):
        outline = outline.with_header()
        start = next(iter(used_columns(outline)), 0)
    width, header = _width(outline), outline.header
    time_column = _time_column(outline, options, parser)
    start += start == time_column
    transposed = bool(options.item_column)
    if wanted := options.item_column or options.user_column:
        id_column: int | None = outline.column("item" if transposed else "user", wanted)
    else:
        id_column = _id_column(outline, start, options, parser)
    first = start if header or id_column is not None else 0
    # An unnamed column before the ids is the row numbers that pandas and R write.
    first += bool(header and id_column and id_column > first and names_an_index(header[first]))
    items = [column for column in range(first, width) if column not in (id_column, time_column)]
    texts = tuple(column for column in items if _holds_text(outline, column, parser))
    if not header or id_column is None or len(texts) > len(items) / 3:
        texts = ()
    items = [column for column in items if column not in texts]
    if not items:
        raise outline.fault("the table has no column of ratings. Check --delimiter.")
    if not options.layout and not outline.table.is_matrix and (doubt := _doubt(outline, id_column, items, parser)):
        raise outline.fault(
            f"the table may not have a row for each user and a column for each item, as {doubt}. "
            f"If it has, pass --layout wide. Otherwise: {NAME_THE_COLUMNS}, by name or position."
        )
    return WideLayout(outline, options, width, items, id_column, None, time_column, transposed, texts)


def _holds_text(outline: Outline, column: int, parser: RatingParser) -> bool:
    cells = [row[column] for row in outline.rows if row[column]]
    return len(cells) > 1 and all(map(parser.is_text, cells))


def _is_id_name(name: str) -> bool:
    return names_an_index(name) or (len(name) > 1 and bool(columns_named("user", [name])))


def _range_of(values: np.ndarray) -> tuple[float, float]:
    ratings = values[np.isfinite(values) & ~np.isin(values, USUAL_MARKS)]
    return (ratings.min(), ratings.max()) if len(ratings) else (np.inf, -np.inf)


def _starts_with_items(outline: Outline, start: int, parser: RatingParser) -> bool:
    first, rows = outline.rows[0], outline.rows[1:]
    corner, names = first[start], first.cells[start + 1 :]
    while names and not names[-1]:
        names = names[:-1]
    if corner and _is_id_name(corner) and number(corner) is None:
        return True
    texts = sum(map(parser.is_text, names))
    distinct = len(set(names)) == len(names) and not any(map(parser.is_empty, names))
    if texts > len([name for name in names if name]) / 2 or (texts and distinct and len(names) > 10):
        return True
    values = np.array([number(name) for name in names], float)
    if not rows or not names or not distinct or (values % 1 != 0).any() or len(names) < outline.width - start - 2:
        return False
    # Whole numbers, all different: the ids of items, or one user's ratings.
    low, high = _range_of(_numbers(rows, range(start + 1, outline.width), parser))
    beyond = ((values < low) | (values > high)) & ~np.isin(values, USUAL_MARKS)
    rising = bool((np.diff(values) > 0).all())
    if not corner and all(row[start] for row in rows) and len({row[start] for row in rows}) == len(rows):
        return True
    if (beyond.mean() > 0.5 and len(rows) >= 2 and values.max() > 10) or (rising and len(names) > 10):
        return True
    # Where spaces split the cells, an empty corner leaves the header one cell short.
    one_short = outline.table.gaps_shift_cells and {len(row.cells) for row in rows} == {len(first.cells) + 1}
    if rising and (one_short or (beyond.any() and len(rows) >= 5)):
        return True
    corner_value = number(corner)
    if rising and len(names) >= 3 and (corner_value is None or corner_value < values[0]):
        raise outline.fault(f"the row {first} may be item ids or ratings. Pass --header or --no-header.")
    return False


def _time_column(outline: Outline, options: ReadOptions, parser: RatingParser) -> int | None:
    if options.time_column and key(options.time_column) != "none":
        return outline.column("time", options.time_column)
    for column in columns_named("time", outline.header.cells) if outline.header else []:
        cells = [row[column] for row in outline.rows if row[column]]
        # An item may be called Time.
        if cells and all(parser.is_text(cell) or (number(cell) or 0) > 10_000 for cell in cells):
            return column
    return None


def _id_column(outline: Outline, start: int, options: ReadOptions, parser: RatingParser) -> int | None:
    header, rows = outline.header, outline.rows
    if options.id_column is not None:
        return start if options.id_column else None
    if outline.table.is_matrix:
        return start if outline.table.has_ids else None
    cells = [row[start] for row in rows]
    if header:
        for column in (start, start + 1):
            if header[column] and _is_id_name(header[column]) and (column == start or not key(header[start])):
                return column
        users = [x for x in columns_named("user", header.cells) if key(header[x]).startswith("user")]
        if users or outline.table.has_ids or names_an_index(header[start]):
            return users[0] if users else start
    if sum(map(parser.is_text, cells)) > len(cells) / 2:
        return start
    values = _numbers(rows, range(start, _width(outline)), parser)
    own = values[:, 0]
    if not len(own) or np.isnan(own).any() or (own % 1 != 0).any() or len(set(cells)) < len(cells):
        return None
    low, high = _range_of(values[:, 1:])
    rising = bool((np.diff(own) > 0).all())
    beyond = ((own < low) | (own > high)) & ~np.isin(own, USUAL_MARKS)
    padded = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    if padded or (rising and len(own) > 10) or (beyond.mean() > 0.5 and own.max() > 10 and len(own) > 1):
        return start
    counted = own[0] in (0, 1) and bool((np.diff(own) == 1).all())
    if rising and len(own) >= 6 and (counted or beyond.any()):
        return start
    if (counted and len(own) > 1) or (rising and len(own) >= 5) or own[beyond].max(initial=0) > max(10, 2 * high):
        raise outline.fault(
            f"the first column ({', '.join(cells[:4])} ...) may be user ids or ratings. "
            "Pass --id-column or --no-id-column."
        )
    return None


def _doubt(outline: Outline, id_column: int | None, items: list[int], parser: RatingParser) -> str | None:
    """Why this may be a long table with unknown names, or hold more than ratings."""
    rows = outline.rows
    if id_column is not None and len({row[id_column] for row in rows}) < 0.8 * len(rows):
        return f"the ids in {outline.label(id_column)} repeat"
    for column in items:
        if outline.header and names_a_summary(outline.header[column]):
            return f"'{outline.label(column)}' seems to sum up the other columns (if so, take it out)"
        if _holds_text(outline, column, parser):
            return f"{outline.label(column)} holds text"
    values = _numbers(rows, items, parser)
    sizes = np.where(np.isin(values, USUAL_MARKS) | ~np.isfinite(values), np.nan, np.abs(values))
    used = np.flatnonzero(~np.isnan(sizes).all(axis=0))
    if len(used) < 2:
        return None
    largest, typical = np.nanmax(sizes[:, used], axis=0), np.nanquantile(sizes[:, used], 0.75, axis=0)
    usual = max(5, np.quantile(largest, 0 if len(used) <= 4 and len(rows) >= 10 else 0.5, method="lower"))
    if typical.max() > 3 * usual:
        odd = typical.argmax()
        return f"{outline.label(items[used[odd]])} holds numbers up to {largest[odd]:.12g}, unlike the others"
    return None
