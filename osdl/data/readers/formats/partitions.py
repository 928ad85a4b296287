"""Hive partitions, as Spark writes them: a folder such as `userId=7` holds one column of the files in it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa

from osdl.data.readers.table import TEXT, Block, Row, Table

_PARTITION = re.compile(r"[^=]+=[^=]*")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def partitions_of(location: str) -> dict[str, str]:
    """The columns that the folders directly above a file stand for."""
    folders = list(takewhile(_PARTITION.fullmatch, reversed(PurePath(location).parent.parts)))
    pairs = (map(unquote, folder.split("=")) for folder in reversed(folders))
    return {name: "" if value == _NULL else value for name, value in pairs}


class PartitionedTable(Table):
    """A table with its partitions' columns after its own."""

    def __init__(self, table: Table, width: int, values: list[str]) -> None:
        self._table, self._width, self._values = table, width, values
        self.name, self.form, self.unit, self.typed = table.name, table.form, table.unit, table.typed
        self.nested = table.nested
        self.head = [self.extended(row, values) for row in table.head]

    def extended(self, row: Row, cells: list[str]) -> Row:
        return Row(row.line, [*(row[column] for column in range(self._width)), *cells])

    def notes(self) -> list[str]:
        return self._table.notes()

    def dropped(self) -> dict[str, int]:
        return self._table.dropped()

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        for block in self._table.blocks(first_line, self._width):
            block = block if self._table.typed else block.filter(~block.blank_rows())
            constants = [pa.repeat(pa.scalar(value, TEXT), len(block.lines)) for value in self._values]
            lengths = None if block.lengths is None else block.lengths + (block.lengths >= self._width) * len(constants)
            yield replace(block, columns=[*block.columns, *constants], lengths=lengths)
