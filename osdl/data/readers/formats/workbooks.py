"""The sheets of xls, xlsx and ods workbooks."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from osdl.core.errors import OsdlError, suggest
from osdl.data.readers import limits
from osdl.data.readers.cells.names import find_column
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import BLOCK_CELLS, TEXT, Block, EmptyTableError, Row, Table, head_length

_EXACT_BELOW = 1e15  # spreadsheets keep 15 digits


def _text(cell: Any) -> str:
    if isinstance(cell, float | int) and not isinstance(cell, bool):
        if abs(cell) >= _EXACT_BELOW:
            return f"{cell:.14E}"  # as a spreadsheet shows it, which is refused if it is an id
        return repr(cell).removesuffix(".0")
    return str(cell)


def _column(cells: Sequence[Any]) -> pa.Array:
    if set(map(type, cells)) <= {float, int}:
        numbers = np.array(cells, np.float64)
        if np.abs(numbers).max() < _EXACT_BELOW:
            return pa.array(numbers)
    return pa.array([_text(cell) for cell in cells], TEXT)


class SheetTable(Table):
    unit = "row"

    def __init__(self, name: str, sheet: str, rows: list[list[Any]], options: ReadOptions) -> None:
        self.name = name
        self.sheet = sheet
        self.form = "spreadsheet"
        self._rows = rows
        self.head = []
        for index in range(options.skip_rows or 0, len(rows)):
            if (row := Row(index + 1, [_text(cell).strip() for cell in rows[index]])).filled:
                self.head.append(row)
            if len(self.head) >= head_length(name, len(row.cells)):
                break

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        step = max(1, BLOCK_CELLS // width)
        for start in range(first_line - 1, len(self._rows), step):
            rows = self._rows[start : start + step]
            columns = [_column(cells) for cells in zip(*rows, strict=True)]
            yield Block(columns[:width], np.arange(start + 1, start + 1 + len(rows)))


def sheets_of(name: str, content: bytes, options: ReadOptions) -> list[SheetTable]:
    """The sheet that was asked for, or else every visible sheet that is not empty."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        if options.sheet is not None:
            names = [_chosen(name, options.sheet, [each.name for each in sheets])]
        tables = []
        for sheet in names:
            label = name if len(sheets) == 1 else f"{name} (sheet {sheet})"
            tables.append(SheetTable(label, sheet, _cells(label, book.get_sheet_by_name(sheet)), options))
    except CalamineError as error:
        if "cell limit" in str(error).lower():
            raise _too_many_cells(name) from None
        raise OsdlError(
            f"{name} cannot be opened as a workbook ({error}). It may be damaged, or have a password. "
            "Save it again, or save it as CSV."
        ) from None
    if not (tables := [table for table in tables if table.head]):
        raise EmptyTableError(name)
    return tables


def _chosen(name: str, wanted: str, sheets: list[str]) -> str:
    place = find_column(wanted, sheets)
    if place is None and wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        place = int(wanted) - 1
    if place is None:
        raise OsdlError(f"{name} has no sheet '{wanted}' for --sheet. {suggest(wanted, sheets)}")
    return sheets[place]


def _too_many_cells(name: str) -> OsdlError:
    return OsdlError(
        f"{name} spans more than the limit of {limits.SHEET_CELLS:,} cells. If the table is smaller, a stray cell lies "
        "far from it (Ctrl+End goes there): delete the cells outside the table. Otherwise, save it as CSV."
    )


def _cells(name: str, sheet: Any) -> list[list[Any]]:
    last_row, last_column = sheet.end or (0, 0)
    if (last_row + 1) * (last_column + 1) > limits.SHEET_CELLS:
        raise _too_many_cells(name)
    return sheet.to_python(skip_empty_area=False)  # keeps the sheet's own row numbers
