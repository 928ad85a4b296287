"""Splitting lines into cells: by Arrow where the text is regular, and by hand where it is not."""

import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from osdl.core.errors import OsdlError
from osdl.data.readers import limits
from osdl.data.readers.cells.numbers import number
from osdl.data.readers.formats.delimiters import SPACES
from osdl.data.readers.table import TEXT

_OPEN_QUOTE = re.compile(r' *"(?:[^"]++|"")*+\Z')
_OFTEN_QUOTED = (",", ";")
_STAND_IN = "\x1f"  # for a delimiter of several characters, as Arrow takes only one


def split_regular(text: str, delimiter: str) -> list[pa.Array] | None:
    """The columns, if each line is one row, all are as long, and any quotes are by the book."""
    quoted = '"' in text
    if delimiter == SPACES:
        if quoted:
            return None
        text = text.replace("\t", " ")
        if "  " in text or " \n" in text or "\n " in text or text.startswith(" "):
            text = "\n".join(" ".join(filter(None, line.split(" "))) for line in text.split("\n"))
    elif len(delimiter.encode()) > 1:
        if quoted or _STAND_IN in text:
            return None
        text, delimiter = text.replace(delimiter, _STAND_IN), _STAND_IN
    if quoted:
        mark = f"\\x{ord(delimiter):02x}"
        cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{mark}]*)'
        whole = rf"\A(?:{cell}(?:{mark}{cell})*\n)*\z"
        if not pc.match_substring_regex(pa.scalar(text, TEXT), whole).as_py():
            return None
    first_line = text.lstrip("\n").partition("\n")[0]
    width = re.sub('"[^"]*"', "", first_line).count(delimiter) + 1
    if width > limits.COLUMNS:
        return None
    names, data = [str(column) for column in range(width)], text.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns] if len(table) == text.count("\n") else None


class RecordSplitter:
    """Splits text of any regularity. A quoted cell may hold line breaks, and run on into the next chunk."""

    def __init__(self, name: str, delimiter: str, width: int = 0) -> None:
        self._name = name
        self._delimiter = delimiter
        gap = r"[ \t]+" if delimiter == SPACES else re.escape(delimiter)
        self._quoted = re.compile(rf' *"((?:[^"]++|"")*+)" *?({gap}|\n)')
        self._bare = re.compile(rf"([^\n]*?)({gap}|\n)")
        self._gap = re.compile(gap)
        self.unfinished = ""  # the start of a record whose quote is still open
        self.line = 1
        self.stray_quote: int | None = None  # the first line with a quote that was taken as part of the text
        self._width = width  # of the table if that is known, or else of the last record
        self._width_is_known = bool(width)

    def split(self, text: str, last: bool) -> Iterator[tuple[int, list[str]]]:
        """Each record's first line and its cells."""
        text, self.unfinished, start = self.unfinished + text, "", 0
        while start < len(text):
            end = text.index("\n", start) + 1
            plain = text[start : end - 1]
            if '"' not in plain:
                spaced = self._delimiter == SPACES
                cells = self._gap.split(plain.strip(" \t")) if spaced else plain.split(self._delimiter)
            elif record := self._with_quotes(text, start, last):
                cells, end = record
                if self._joins_cells(cells, plain, end - start):
                    cells = plain.split(self._delimiter)
            else:
                self.unfinished = text[start:]
                return
            if not self._width_is_known and len(cells) > 1:
                self._width = len(cells)
            yield self.line, cells
            self.line += text.count("\n", start, end)
            start = end

    def _with_quotes(self, text: str, at: int, last: bool) -> tuple[list[str], int] | None:
        cells: list[str] = []
        start = at
        while True:
            match = self._quoted.match(text, at)
            if match and not self._swallows_rows(cells, text, at, match.end(1)):
                cells.append(match.group(1).replace('""', '"'))
            else:
                if not match and not last and len(text) - start < limits.LINE_LENGTH and _OPEN_QUOTE.match(text, at):
                    return None
                match = self._bare.match(text, at)
                assert match  # the text ends in a newline
                self._check_closed(
                    match.group(1), plausible=bool(cells) and not (last and text.find("\n", at) == len(text) - 1)
                )
                if match.group(1) or self._delimiter != SPACES:
                    cells.append(match.group(1))
            at = match.end()
            if match.group(2) == "\n":
                return cells, at

    def _swallows_rows(self, before: list[str], text: str, opened: int, closed: int) -> bool:
        """Whether the lines between two quotes are rows like the first, so that the quotes are strays."""
        if text.find("\n", opened, closed) < 0:
            return False
        first, *others = (self._gap.split(line) for line in text[opened : text.index("\n", closed)].split("\n"))
        first, others = [*before, *first], [cells for cells in others if cells != [""]]
        numeric = [column for column, cell in enumerate(first) if number(cell) is not None]
        rows = 0
        for cells in others:
            numbers = sum(column < len(cells) and number(cells[column]) is not None for column in numeric)
            if len(cells) == len(first) > 1:
                rows += numbers > len(numeric) / 2 or (
                    self._delimiter not in _OFTEN_QUOTED and numbers >= bool(numeric)
                )
            else:
                rows += numbers == len(numeric) > 0 and len(cells) >= max(3, len(before))
        return rows > len(others) / 2

    def _joins_cells(self, cells: list[str], line: str, length: int) -> bool:
        """Whether one cell starts with a quote and another ends with one, in a file that quotes nothing."""
        seldom_quoted = self._delimiter not in (*_OFTEN_QUOTED, SPACES)
        return seldom_quoted and length == len(line) + 1 and len(cells) < self._width == line.count(self._delimiter) + 1

    def _check_closed(self, cell: str, plausible: bool) -> None:
        # Files split by tabs or :: are seldom quoted, so there a lone quote is part of the text.
        if self._delimiter in _OFTEN_QUOTED and cell.lstrip().startswith('"') and cell.count('"') == 1:
            if not plausible:
                raise OsdlError(
                    f"{self._name}, line {self.line}: a quote is opened and not closed. "
                    "Close it, or take it out. The file may also have been cut short."
                )
            self.stray_quote = self.stray_quote or self.line
