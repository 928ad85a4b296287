"""The form of the Netflix Prize: a line such as `17:` names an item, and the lines under it are its ratings."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.data.readers.formats.delimited import TextFile
from osdl.data.readers.table import TEXT, Block, EmptyTableError, Table, shown

_HEADING = r"^\d+:$"
_START = re.compile(r"(?:\d+:[ \t]*\n\s*)+(?P<row>[^\n]+)\n")
_DATE = r"\s*\d{4}-\d\d-\d\d.*"


def starts_with_a_block(text: str) -> bool:
    """Whether the first line is an item's heading, and not a title such as `2024:` over an ordinary table."""
    if not (start := _START.match(text)):
        return False
    several = re.search(r"\n\d+:[ \t]*\n", text)
    return bool(several or re.fullmatch(rf"[^\s,]+(,\s*[\d.]+)?(,{_DATE})?", start["row"]))


class NetflixTable(Table):
    typed = True
    form = "Netflix Prize blocks"

    def __init__(self, file: TextFile, start: str, first_line: int) -> None:
        self.name, self._file, self._first_line = file.name, file, first_line
        found = _START.match(start)
        row = found["row"] if found else ""
        self._delimiter = next((each for each in ",\t;" if each in row), " ")
        cells = row.strip().split(self._delimiter)
        unrated = len(cells) == 2 and re.fullmatch(_DATE, cells[1])  # the qualifying set
        names = ["user", "date"] if unrated else ["user", "rating", "date"]
        self.labels = ["item", *names, *[""] * len(cells)][: len(cells) + 1]
        self._headings: set[int] = set()
        if not (first := next(self.blocks(1, len(self.labels)), None)):
            raise EmptyTableError(self.name)
        self.head = first.first_rows()

    def dropped(self) -> dict[str, int]:
        return {"lines that name an item": len(self._headings)}

    def notes(self) -> list[str]:
        return self._file.notes()

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        line, item = self._first_line, pa.array([""], TEXT)
        for text in self._file.chunks(line):
            texts = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([text[:-1]], TEXT), "\n").flatten())
            lines, line = np.arange(line, line + len(texts)), line + len(texts)
            heading = np.asarray(pc.match_substring_regex(texts, _HEADING))
            self._headings.update(lines[heading].tolist())
            items = pa.concat_arrays([item, pc.utf8_rtrim(texts.filter(heading), ":")])
            item = items[-1:]
            if not (rated := ~heading & np.asarray(pc.not_equal(texts, ""))).any():
                continue
            cells = pc.split_pattern(texts.filter(rated), self._delimiter)
            if (uneven := np.asarray(pc.list_value_length(cells)) != width - 1).any():
                row = np.flatnonzero(rated)[uneven.argmax()]
                raise self.fault(
                    lines[row],
                    f"'{shown(texts[row])}' is neither an item's heading, such as 17:, nor a row of {width - 1} "
                    "cells like the others. Correct it. If it is the last row, the file may have been cut short.",
                )
            columns = [pc.utf8_trim_whitespace(pc.list_element(cells, place)) for place in range(width - 1)]
            yield Block([items.take(np.cumsum(heading)[rated]), *columns], lines[rated])
