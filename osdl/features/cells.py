"""Parses the cells of one feature column, with the parsers of numbers and dates that logs use."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.rows import Rows
from osdl.core.tables.given_features import NO_OPTIONS, CellOptions
from osdl.core.tables.numbers import Amount, amount_in, decimal_marks, is_currency
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import CLOCK_FROM, TimeColumn, TimeForm
from osdl.features.columns import CATEGORY, DATE, EMBEDDING, NUMBER, TAGS, TEXT, Column, Embeddings, Labels, Numbers
from osdl.features.kinds import NO_VALUE, separator_of
from osdl.features.values import (
    are_truth_values,
    distinct_cells,
    is_collection,
    label_keys,
    sample_of,
    tags_in,
    text_of,
    truth_value,
)

OPTIONS_IN_PYTHON = "In Python, pass that option to osdl.read_features."


def column_of(
    kind: str,
    cells: pd.Series,
    what: str,
    earlier: Column | None = None,
    options: CellOptions = NO_OPTIONS,
    likely_decimal: str | None = None,
) -> Column:
    """Parse cells as `kind`. `what` names the column in messages, and `earlier` is the column that they will join.

    `likely_decimal` is the decimal mark of the table's other columns, which is the best guess if nothing settles it.
    """
    if earlier is not None and earlier.kind != kind:
        earlier = None
    if kind == EMBEDDING:
        return _embeddings(cells, what, earlier.values.shape[1] if isinstance(earlier, Embeddings) else None)
    if kind not in (NUMBER, DATE):
        return _labels(kind, cells, earlier if isinstance(earlier, Labels) else None)
    if kind == NUMBER and cells.dtype.kind in "iufb":
        return Numbers(kind, _typed_numbers(cells))
    if kind == DATE and cells.dtype.kind == "M":
        return Numbers(kind, np.floor(TimeColumn().read(cells)[0]))
    written = _WrittenCells.of(cells, what)
    if kind == DATE:
        return written.dates(options.date_order or (earlier.form if earlier is not None else None))
    return written.numbers(options.decimal, likely_decimal, earlier if isinstance(earlier, Numbers) else None)


def decimal_mark_of(columns: Iterable[pd.Series]) -> str | None:
    """The decimal mark that these columns of written numbers prove, if they prove just one."""
    texts = (cell for cells in columns if cells.dtype.kind not in "iufb" for cell in sample_of(cells))
    marks = decimal_marks(amount_in(text) for text in texts if isinstance(text, str))
    return marks.pop() if len(marks) == 1 else None


def _labels(kind: str, cells: pd.Series, earlier: Labels | None) -> Labels:
    rows, distinct = distinct_cells(cells)
    separator = None
    if kind == TAGS:
        # A few later rows cannot show that a comma is part of a tag, so the first separator stays.
        separator = (earlier.form if earlier is not None else None) or separator_of(str(cells.name), cells)
        lists = [tags_in(cell, separator or "|") for cell in distinct]
    else:
        lists = [[text] if (text := text_of(cell)) else [] for cell in distinct]
    codes, labels = pd.factorize(np.array([tag for tags in lists for tag in tags], dtype=object))
    if kind != TEXT:
        merged, labels = pd.factorize(_in_first_spelling(labels, earlier))
        codes = merged[codes]
    owners = np.repeat(np.arange(len(lists)), np.array([len(tags) for tags in lists], int))
    return Labels(kind, Rows.from_entries(owners, codes, np.ones(len(codes)), len(lists)).take(rows), labels, separator)


def _in_first_spelling(labels: np.ndarray, column: Labels | None) -> np.ndarray:
    """Each label as it was first written, so that NIKE and Nike, or True and 1, are one feature."""
    column = column or Labels(CATEGORY, Rows.empty(), labels[:0])
    if len(earlier := column.labels) and set(earlier).issuperset(labels):
        return labels
    both = np.append(earlier, labels)
    is_boolean = are_truth_values(both)
    keys = column.keys if is_boolean == column.is_boolean else label_keys(earlier, is_boolean)
    groups, _ = pd.factorize(np.array(keys + label_keys(labels, is_boolean), dtype=object))
    firsts = np.unique(groups, return_index=True)[1]
    return both[firsts[groups[len(earlier) :]]]


def _typed_numbers(cells: pd.Series) -> np.ndarray:
    values = cells.to_numpy(np.float64, na_value=np.nan)
    if cells.dtype.kind == "f" and getattr(cells.dtype, "itemsize", 8) < 8:
        # By its shortest text, so that a float32's 4.99 is the 4.99 of a CSV file.
        distinct, rows = np.unique(values.astype(f"f{cells.dtype.itemsize}"), return_inverse=True)
        values = distinct.astype(str).astype(np.float64)[rows]
    return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class _WrittenCells:
    """A column of numbers or dates as text. Row r has `texts[rows[r]]`, which is empty for a missing value."""

    texts: list[str]
    rows: np.ndarray
    what: str

    @classmethod
    def of(cls, cells: pd.Series, what: str) -> "_WrittenCells":
        rows, distinct = distinct_cells(cells)
        texts = ["" if text.lower() in NO_VALUE else text for text in map(text_of, distinct)]
        return cls([*texts, ""], rows, what)

    def numbers(self, decimal: str | None, likely: str | None, earlier: Numbers | None) -> Numbers:
        """Parse numbers. `decimal` settles a cell such as 1,250 only if no other cell shows the decimal mark."""
        texts = self.texts
        if (earlier is None or earlier.is_boolean) and are_truth_values(filter(None, texts)):
            texts = [text if (truth := truth_value(text)) is None else str(int(truth)) for text in texts]
        amounts = self._of_one_unit([amount_in(text) for text in texts])
        marks = decimal_marks(amounts)
        decimal = marks.pop() if len(marks) == 1 else decimal or (None if earlier is None else earlier.form)
        mark = decimal or self._guessed_decimal(amounts, likely)
        values = np.array([each.value(mark) if each else np.nan for each in amounts])
        return Numbers(NUMBER, self._checked(values, "numbers"), decimal)

    def _of_one_unit(self, amounts: list[Amount | None]) -> list[Amount | None]:
        """If units are mixed, the amounts in any but a currency become None: 3 kg is not less than 500 g."""
        units = sorted({each.unit for each in amounts if each} - {""})
        if units[1:] and not all(map(is_currency, units)):
            return [each if each and (not each.unit or is_currency(each.unit)) else None for each in amounts]
        if units[1:] or not all(unit == "%" or is_currency(unit) for unit in units):
            listed = ", ".join(units[:5])
            warn(f"The numbers in {self.what} are compared as written, whatever their unit ({listed}).", ReadWarning)
        return amounts

    def _guessed_decimal(self, amounts: list[Amount | None], likely: str | None) -> str:
        for text, amount in zip(self.texts, amounts, strict=True):
            if amount and amount.is_ambiguous:
                # Money has no three decimals, so the point of 1.250 € sets off thousands.
                decimal = likely or ("," if is_currency(amount.unit) and amount.value(",") % 1 == 0 else ".")
                warn(
                    f"In {self.what}, {text!r} may have decimals or thousands, and was read as "
                    f"{amount.value(decimal):g}. If the decimal mark is a comma, pass --decimal ','. If it is a point, "
                    f"pass --decimal '.'. {OPTIONS_IN_PYTHON}",
                    ReadWarning,
                )
                return decimal
        return "."

    def dates(self, order: str | None) -> Numbers:
        """Parse dates. `order` is that of day and month in 01/02/2024, unless the column's own dates contradict it."""
        cells = pd.Series([f"{text}-01-01" if re.fullmatch(r"\d{4}", text) else text for text in self.texts])
        reader = TimeColumn("date", TimeForm(order=order))
        seconds, _ = reader.read(cells)
        if order and np.isnan(seconds[cells != ""]).any():
            own = TimeColumn("date")
            if np.isnan(own_seconds := own.read(cells)[0]).sum() < np.isnan(seconds).sum():
                reader, seconds = own, own_seconds
        # In a log, small numbers give the order of events. They are no dates.
        seconds[pd.to_numeric(cells, errors="coerce").notna() & (np.abs(seconds) < CLOCK_FROM)] = np.nan
        unread = cells[np.isnan(seconds) & (cells != "")]
        fault = reader.read(unread)[1] if len(unread) else None
        if fault and fault.orders and not reader.form.order:
            flags = " or ".join(f"--date-order {each}" for each in fault.orders)
            wanted, mend = "dates in a known order", f" Pass {flags}. {OPTIONS_IN_PYTHON}"
        else:
            wanted, mend = "dates such as 2024-01-31", ""
        return Numbers(DATE, self._checked(np.floor(seconds), wanted, mend), reader.form.order)

    def _checked(self, values: np.ndarray, wanted: str, mend: str = "") -> np.ndarray:
        """The value of each row, with a note of the cells that gave none."""
        is_read = np.isfinite(values)
        if (unread := (~is_read & np.array(list(map(bool, self.texts))))[self.rows]).any():
            example = self.texts[self.rows[unread.argmax()]][:40]
            note = (
                f"{unread.sum():,} cells of {self.what}, such as {example!r}, are not {wanted}, and count as missing."
            )
            warn(note + mend, ReadWarning)
        return np.where(is_read, values, np.nan)[self.rows]


def _embeddings(cells: pd.Series, what: str, width: int | None) -> Embeddings:
    try:
        lists = [
            np.asarray(cell if is_collection(cell) else re.findall(r"""[^][{}(),;|\s"]+""", _inside(cell)), np.float32)
            for cell in cells
        ]
    except (TypeError, ValueError):
        raise OsdlError(f"Not all of {what} is lists of numbers. Mend it, or give it another kind.") from None
    shapes = {each.shape for each in lists if each.size} | ({(width,)} if width else set())
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        sizes = " and ".join(sorted("×".join(map(str, shape)) for shape in shapes)[:2])
        raise OsdlError(f"There are embeddings of {sizes} numbers in {what}. Give flat lists of one length.")
    values = np.full((len(lists), *next(iter(shapes), (1,))), np.nan, np.float32)
    for row, each in enumerate(lists):
        if each.size and np.isfinite(each).all():
            values[row] = each
    return Embeddings(EMBEDDING, values)


def _inside(cell: object) -> str:
    """A written embedding, without the c of R's c(0.5, 1)."""
    return "" if (text := text_of(cell)).lower() in NO_VALUE else text.removeprefix("c")
