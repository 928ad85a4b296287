"""Telling the first row and column of a wide table from its ratings, when they may be ids."""

import math
import re
from dataclasses import replace

import numpy as np

from osdl.core.tables.scale import USUAL_MARKS
from osdl.data.readers.cells.names import (
    columns_named,
    is_id_name,
    key,
    names_an_attribute,
    names_an_index,
    names_some_id,
)
from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.options import ReadOptions

_NO_ACCIDENT = 1e-4


class _Line:
    """A row or column of numbers that may be ids, beside the cells that are ratings either way."""

    def __init__(self, cells: list[str], ratings: np.ndarray) -> None:
        self.values = values = np.array([number(cell) for cell in cells], float)
        ratings = ratings[np.isfinite(ratings) & ~np.isin(ratings, USUAL_MARKS)]
        self._ratings, self.levels = len(ratings), len(np.unique(ratings))
        low, self.high = ratings.min(initial=np.inf), ratings.max(initial=-np.inf)
        self.whole = bool(len(values) and np.isfinite(values).all() and (values % 1 == 0).all())
        self.distinct = len(set(values.tolist()))
        self.may_be_ids = self.whole and self.distinct == len(values)
        self.beyond = ((values < low) | (values > self.high)) & ~np.isin(values, USUAL_MARKS)
        self.rising = bool((values[1:] > values[:-1]).all())
        self.counted = self.may_be_ids and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
        self.padded = any(re.match(r"0\d", cell) for cell in cells)

    @property
    def chance(self) -> float:
        """About how often ratings would happen to look this much like ids."""
        if not self.may_be_ids:
            return 1.0
        # A few ratings say little of the scale, which may run to 100.
        top = max(10, 1.5 * self.high) if self._ratings >= 6 and self.high <= 10 else max(100, 2 * self.high)
        if self.padded or (self.beyond.mean() > 0.5 and self.values.max() > top):
            return 0.0
        count = min(len(self.values), 20)
        if self.counted:
            return max(5.0, count) ** -count
        return 1 / math.factorial(count) if self.rising else 1.0


def with_any_header(outline: Outline, options: ReadOptions) -> Outline:
    """The outline with its header, if it has one, and with a note if the first row could be either."""
    if not outline.may_have_header or options.header is not None:
        return outline
    parser, first, rows = RatingParser(options), outline.rows[0], outline.rows[1:]
    body, start = replace(outline, rows=rows), next(iter(outline.used_columns), 0)
    columns = [column for column in range(start + 1, len(first.cells)) if column not in outline.hidden]
    while columns and not first[columns[-1]] and not any(body.cells(columns[-1])):
        columns.pop()
    if _has_names(outline, start, [first[column] for column in columns], parser):
        return outline.with_header()
    ratings = body.numbers(range(start + 1, outline.width), parser)
    names, ids = _Line([first[column] for column in columns], ratings), body.cells(start)
    if not rows or not names.may_be_ids or len(columns) < outline.width - len(outline.hidden) - start - 2:
        return outline
    is_header = _is_header(outline, start, names, parser)
    chance = names.chance
    if not first[start]:  # a corner, if the cells under it are ids
        chance *= 0 if all(map(parser.is_text, ids)) else _Line(ids, ratings).chance / (len(ids) + 1)
    if is_header and chance < _NO_ACCIDENT:
        return outline.with_header()
    if is_header:
        return outline.with_header().noting(
            f"the first row ({first}) was read as item ids. If it holds ratings, pass --no-header."
        )
    if (corner := number(first[start])) is not None and corner % 1:
        return outline
    return outline.noting(f"the first row ({first}) was read as ratings. If it is a header of item ids, pass --header.")


def _has_names(outline: Outline, start: int, names: list[str], parser: RatingParser) -> bool:
    first = outline.rows[0]
    if any(
        is_id_name(cell) and key(cell) and not parser.is_empty(cell) for cell in (first[start], *names[:1], *names[-1:])
    ):
        return True
    texts = sum(map(parser.is_text, names))
    distinct = len(set(names)) == len(names) and not any(map(parser.is_empty, names))
    if (
        first[start] == "#"
        or texts > len([name for name in names if name]) / 2
        or (texts and distinct and len(names) > 10)
    ):
        return True
    return distinct and bool(texts) and _has_a_named_corner(outline, start, parser)


def _has_a_named_corner(outline: Outline, start: int, parser: RatingParser) -> bool:
    """Whether a word stands over a column of numbers."""
    corner, *cells = outline.cells(start)
    return len(cells) >= 2 and len(corner) > 1 and parser.is_text(corner) and None not in map(number, cells)


def _is_header(outline: Outline, start: int, names: _Line, parser: RatingParser) -> bool:
    """Whether whole numbers that are all different are more likely item ids than one user's ratings."""
    first, rows, count = outline.rows[0], outline.rows[1:], len(names.values)
    if _has_a_named_corner(outline, start, parser):
        return True
    if not first[start] and all(row[start] for row in rows) and len({row[start] for row in rows}) == len(rows):
        return True
    if (names.beyond.mean() > 0.5 and len(rows) >= 2 and names.values.max() > 10) or (names.rising and count > 10):
        return True
    # Where spaces split the cells, an empty corner leaves the header one cell short.
    one_short = outline.table.gaps_shift_cells and {len(row.cells) for row in rows} == {len(first.cells) + 1}
    if names.rising and (one_short or (names.beyond.any() and len(rows) >= 5)):
        return True
    corner = number(first[start])
    if names.rising and count >= 3 and (corner is None or corner < names.values[0]):
        raise outline.fault(
            f"the row {first} may be item ids or ratings. To say whether it is a header, pass --header or --no-header."
        )
    return False


def find_ids(outline: Outline, columns: list[int], options: ReadOptions) -> tuple[Outline, int | None]:
    """Which of the columns holds the ids, if any, with a note if it could as well hold ratings."""
    parser, start = RatingParser(options), columns[0]
    if options.id_column is not None:
        return outline, start if options.id_column else None
    if outline.table.is_matrix:
        return outline, start if outline.table.has_ids else None
    if (named := _named_ids(outline, columns, parser)) is not None:
        return outline, named
    cells, label = outline.cells(start), outline.label(start)
    if sum(map(parser.is_text, cells)) > len(cells) / 2:
        return outline, start
    ids = _Line(cells, outline.numbers(columns[1:], parser))
    what = f"the first column ({', '.join(cells[:4])} ...)"
    if ids.whole and _are_ids(outline, ids, what):
        if ids.chance < _NO_ACCIDENT and not names_an_attribute(label):
            return outline, start
        return outline.noting(f"{what} was read as user ids. If it holds none, pass --no-id-column."), start
    worded = [
        x for x in columns if all(map(parser.is_text, outline.cells(x))) and len({*outline.cells(x)}) == len(cells)
    ]
    if len(worded) == 1 and len(cells) > 2 and not ids.may_be_ids:
        advice = f"If it holds something else, pass {outline.option('drop', worded[0])}."
        return outline.noting(f"{outline.label(worded[0])} was read as user ids. {advice}"), worded[0]
    nearly_distinct = ids.whole and len(cells) >= 5 and ids.distinct >= 0.8 * len(cells)
    if (ids.may_be_ids or nearly_distinct) and not _is_named_like_the_rest(outline.names, columns):
        item = f"the item '{label}'" if outline.header else "ratings"
        outline = outline.noting(f"{what} was read as {item}. If it holds user ids, pass --id-column.")
    return outline, None


def _named_ids(outline: Outline, columns: list[int], parser: RatingParser) -> int | None:
    if not (names := outline.names):
        return None
    start = columns[0]
    for column in columns[:2]:
        if names[column] and is_id_name(names[column]) and (column == start or not key(names[start])):
            return column
    users = [x for x in columns_named("user", names) if key(names[x]).startswith("user")]
    if users or outline.table.has_ids or names_an_index(names[start]):
        return users[0] if users else start
    # Further on, such a name may be that of an item, so its column must hold ids too.
    for column in columns if sum(map(parser.is_text, outline.cells(start))) <= len(outline.rows) / 2 else ():
        cells = outline.cells(column)
        named = names[column] and (is_id_name(names[column]) or names_some_id(names[column]))
        if named and all(cells) and (all(map(parser.is_text, cells)) or len(set(cells)) == len(cells)):
            return column
    return None


def _are_ids(outline: Outline, ids: _Line, what: str) -> bool:
    values, count = ids.values, len(ids.values)
    # Ratings have a few levels, so a column with more of them, and nearly one for each row, holds none.
    many = ids.distinct >= max(10, 0.8 * count) and ids.distinct > 1.25 * ids.levels and ids.beyond.mean() > 0.2
    if many or not ids.may_be_ids:
        return bool(many)
    if ids.padded or (ids.rising and count > 10) or (ids.beyond.mean() > 0.5 and values.max() > 10 and count > 1):
        return True
    if ids.rising and count >= 6 and (ids.counted or ids.beyond.any()):
        return True
    far = values[ids.beyond].max(initial=0) > max(10, 2 * ids.high)
    if (ids.counted and count > 1) or (ids.rising and count >= 5) or far:
        raise outline.fault(f"{what} may be user ids or ratings. To say which, pass --id-column or --no-id-column.")
    return False


def _is_named_like_the_rest(names: list[str], columns: list[int]) -> bool:
    """Whether the first name is one of a series, such as A, B, C or Wine 1, Wine 2."""
    stems = {re.sub(r"\d+|\b\w$", "", names[column]) for column in columns} if names else set()
    return len(stems) == 1 and all(number(names[column]) is None for column in columns)
