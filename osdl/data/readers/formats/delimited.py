"""Text files whose cells are separated by commas, tabs, spaces and the like."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa

from osdl.data.readers import report as counts
from osdl.data.readers.cells.names import COMMENT
from osdl.data.readers.formats.containers import Opener
from osdl.data.readers.formats.decoding import TextDecoder
from osdl.data.readers.formats.delimiters import NAMES, SPACES, detect_delimiter
from osdl.data.readers.formats.records import RecordSplitter, split_regular
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import BLOCK_CELLS, TEXT, Block, EmptyTableError, Row, Table, head_length

_SAMPLE_CHARACTERS = 2**16


class TextFile:
    """A file's text, which can be read more than once."""

    def __init__(self, name: str, opener: Opener, options: ReadOptions) -> None:
        self.name = name
        self._opener = opener
        self._options = options
        self._decoder = TextDecoder(name, options.encoding)

    def chunks(self, first_line: int = 1) -> Iterator[str]:
        self._decoder = TextDecoder(self.name, self._options.encoding)
        skip = first_line - 1
        with self._opener() as stream:
            for text in self._decoder.chunks(stream):
                if skip:
                    *skipped, text = text.split("\n", skip)
                    skip -= len(skipped)
                if text:
                    yield text

    @property
    def encoding(self) -> str:
        return self._decoder.encoding

    def notes(self) -> list[str]:
        guess = (
            f"{self.name} is not UTF-8, and was read as Western European (cp1252). "
            "If its accents come out wrong, pass --encoding."
        )
        return [guess] if self._decoder.guessed else []


class DelimitedTable(Table):
    def __init__(self, file: TextFile, start: str, first_line: int, options: ReadOptions) -> None:
        """`start` is the text from `first_line` on, as far as it has been read."""
        self.name = file.name
        self._file = file
        lines = start[: start.find("\n", _SAMPLE_CHARACTERS) + 1 or None]
        if lines.count("\n") < 10:
            lines = "\n".join(start.split("\n", 10)[:10]) + "\n"
        self._delimiter = options.delimiter or detect_delimiter(lines)
        self.gaps_shift_cells = self._delimiter == SPACES
        # Only a file that starts with a comment is taken to have more, as an id may start with # too.
        marker = COMMENT.match(start)
        self._comment = f"{marker[1]} " if marker else None
        self._comment_lines: set[int] = set()
        self._stray_quote: int | None = None
        self.head, at_top = [], True
        for line, cells in self._records(first_line):
            most = head_length(self.name, len(cells))
            row = Row(line, [cell.strip() for cell in cells])
            at_top = at_top and (not row.filled or f"{row[0]} ".startswith(self._comment or ""))
            if row.filled and (at_top or not self._comment or not f"{row[0]} ".startswith(self._comment)):
                self.head.append(row)
            if len(self.head) >= most:
                break
        if not self.head:
            raise EmptyTableError(self.name)
        self._describe()

    def _describe(self) -> None:
        self.form = f"{self._file.encoding} text split by {NAMES.get(self._delimiter, self._delimiter)}"

    def notes(self) -> list[str]:
        stray = f"{self.name}, line {self._stray_quote}: a quote is not closed, and was read as part of the text."
        return self._file.notes() + [stray] * bool(self._stray_quote)

    def dropped(self) -> dict[str, int]:
        return {counts.COMMENTS: len(self._comment_lines)}

    def _records(self, first_line: int) -> Iterator[tuple[int, list[str]]]:
        splitter = RecordSplitter(self.name, self._delimiter)
        splitter.line = first_line
        for text in self._file.chunks(first_line):
            yield from splitter.split(text, last=False)
        yield from splitter.split("", last=True)

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        splitter = RecordSplitter(self.name, self._delimiter, width)
        splitter.line = first_line
        for text in self._file.chunks(first_line):
            commented = self._comment and f"\n{self._comment}" in f"\n{text}"
            columns = None if splitter.unfinished or commented else split_regular(text, self._delimiter)
            if columns and len(columns) >= width and not any(map(_has_text, columns[width:])):
                rows = len(columns[0])
                yield Block(columns[:width], np.arange(splitter.line, splitter.line + rows))
                splitter.line += rows
            else:
                yield from self._irregular_blocks(splitter.split(text, last=False), width)
        yield from self._irregular_blocks(splitter.split("", last=True), width)
        self._stray_quote = splitter.stray_quote
        self._describe()  # a code page may show only late in the file

    def _is_data(self, record: tuple[int, list[str]]) -> bool:
        line, cells = record
        if is_comment := f"{cells[0] if cells else ''} ".startswith(self._comment or ""):
            self._comment_lines.add(line)
        return not is_comment

    def _irregular_blocks(self, records: Iterator[tuple[int, list[str]]], width: int) -> Iterator[Block]:
        records = filter(self._is_data, records) if self._comment else records
        while some := list(islice(records, max(1, BLOCK_CELLS // width))):
            lengths = np.array([len(cells) for _, cells in some])
            for line, cells in (some[row] for row in np.flatnonzero(lengths != width)):
                if self.last_cell_runs_on:
                    cells[width - 1 :] = [self._delimiter.join(cells[width - 1 :])]
                if "".join(cells[width:]).strip():
                    raise self.fault(
                        line,
                        f"the row has {len(cells)} cells, where the table has {width}: {Row(line, cells)}. "
                        "Put quotes around a cell that holds the delimiter, such as a decimal comma, "
                        "or name the right delimiter with --delimiter.",
                    )
                cells[:] = cells[:width] + [""] * (width - len(cells))
            columns = [pa.array(column, TEXT) for column in zip(*(cells for _, cells in some), strict=True)]
            yield Block(columns, np.array([line for line, _ in some]), lengths)


def _has_text(column: pa.Array) -> bool:
    return any(text.strip() for text in column.unique().to_pylist())
