"""Jester's layout: a wide table whose first column counts the ratings in each row."""

from dataclasses import replace

import numpy as np

from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.options import ReadOptions

_JESTER_MARK = 99
_JESTER_JOKES = 100


def jester_layout(outline: Outline, options: ReadOptions) -> WideLayout | None:
    """Jester's layout, if a column counts the ratings after it. An index may come before that column."""
    width, parser = outline.full_width, RatingParser(ReadOptions())
    start = next(iter(outline.used_columns), 0)
    rows = outline.rows[1:] if outline.may_have_header and len(outline.rows) > 1 else outline.rows
    values = replace(outline, rows=rows).numbers(range(width), parser)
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
    items = sorted({*range(count + 1, width)} - outline.hidden)
    return WideLayout(
        outline=outline, options=marked, width=width, item_columns=items, id_column=id_column, count_column=count
    )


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
