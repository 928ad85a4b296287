"""Matrix Market files, as SciPy's mmwrite and R's writeMM save a matrix of users by items."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from osdl.data.readers import report as counts
from osdl.data.readers.formats.delimited import DelimitedTable, TextFile
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import TEXT, Block, Table

BANNER = "%%matrixmarket"


class MatrixMarketTable(Table):
    """Rows are users and columns are items. Both keep the file's own numbers, which count from 1."""

    typed = True
    form = "Matrix Market"

    def __init__(self, file: TextFile, start: str, first_line: int) -> None:
        self.name = file.name
        lines = start.split("\n")
        preamble = [place for place, line in enumerate(lines) if line.strip()[:1] not in ("", "%")][:1]
        banner = next(line for line in lines if line.strip()).lower().split()
        sizes = lines[preamble[0]].split() if preamble else []
        self._dense = "array" in banner
        self._mirrored = "symmetric" in banner
        readable = {"real", "double", "integer", "unsigned-integer", "pattern"} & set(banner)
        if not readable or not ("general" in banner or self._mirrored):
            raise self.fault(first_line, "only general and symmetric matrices of real numbers can hold ratings.")
        if len(sizes) != (2 if self._dense else 3) or not all(each.isdecimal() for each in sizes):
            raise self.fault(first_line, "the line with the matrix's size is missing. Save the matrix again.")
        self._rows, columns = int(sizes[0]), int(sizes[1])
        whole = self._rows * (self._rows + 1) // 2 if self._mirrored else self._rows * columns
        self._entries = whole if self._dense else int(sizes[2])
        self._size_line = first_line + preamble[0]
        self._header_lines = preamble[0] + 1
        self._body = DelimitedTable(file, "", self._size_line + 1, ReadOptions(delimiter="space"))
        self.labels = ["user", "item"] if "pattern" in banner else ["user", "item", "rating"]
        self.head = next(self.blocks(1, len(self.labels))).first_rows()

    def dropped(self) -> dict[str, int]:
        return {counts.TITLE_ROWS: self._header_lines}

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        entries = 0
        for block in self._body.blocks(self._size_line + 1, 1 if self._dense else width):
            block = block.filter(np.asarray(block.columns[0]) != "")
            if self._dense:
                block = Block([*self._places(entries, len(block.lines)), *block.columns], block.lines)
            entries += len(block.lines)
            yield block
            if self._mirrored:
                users, items, *rest = block.columns
                yield Block([items, users, *rest], block.lines).filter(np.asarray(users) != np.asarray(items))
        if entries != self._entries:
            raise self.fault(
                self._size_line,
                f"the matrix should have {self._entries:,} entries, and has {entries:,}. "
                "The file may have been cut short: copy it again.",
            )

    def _places(self, done: int, count: int) -> list[pa.Array]:
        """A dense matrix lists its cells column by column, and a symmetric one only from the diagonal down."""
        cells = np.arange(done, done + count)
        if self._mirrored:
            starts = np.append(0, np.cumsum(np.arange(self._rows, 0, -1)))
            columns = np.searchsorted(starts, cells, side="right") - 1
            rows = cells - starts[columns] + columns
        else:
            columns, rows = np.divmod(cells, max(self._rows, 1))
        return [pa.array(each + 1).cast(TEXT) for each in (rows, columns)]
