"""What every form of file is opened as: a grid of cells, whose meaning is not yet known."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.data.readers import limits

TEXT = pa.large_string()
BLOCK_CELLS = 1_000_000
HEAD_ROWS = 200


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        return shown(", ".join(self.cells[:40]), 120)


@dataclass(frozen=True)
class Block:
    """Consecutive rows, by column."""

    columns: list[pa.Array]
    lines: np.ndarray
    lengths: np.ndarray | None = None  # the cells that each row really had, if some had too few

    def filter(self, keep: np.ndarray) -> "Block":
        if keep.all():
            return self
        lengths = None if self.lengths is None else self.lengths[keep]
        return Block([column.filter(keep) for column in self.columns], self.lines[keep], lengths)

    def blank_rows(self, among: np.ndarray | None = None) -> np.ndarray:
        """Which rows have nothing at all in them."""
        blank = np.ones(len(self.lines), bool) if among is None else among.copy()
        for column in self.columns:
            if not len(rows := np.flatnonzero(blank)):
                break
            blank[rows] = [cell is None or not str(cell).strip() for cell in column.take(rows).to_pylist()]
        return blank

    def first_rows(self) -> list[Row]:
        """The head of a table whose columns are all text."""
        cells = zip(*(column[:HEAD_ROWS].to_pylist() for column in self.columns), strict=True)
        return [Row(int(line), list(row)) for line, row in zip(self.lines, cells, strict=False)]


class Table(ABC):
    name: str
    form: str
    head: list[Row]  # the first rows that are not empty, as trimmed text
    unit = "line"
    labels: list[str] | None = None  # column names, where the form keeps them apart from the rows
    typed = False  # written by a program with its types: no title, no header row and no stray spaces
    gaps_shift_cells = False  # split by spaces, where an empty cell leaves no trace
    last_cell_runs_on = False  # to the end of the line, as an unquoted title with commas in it does
    first_number = 1  # of the users and items of a wide table that does not name them
    is_matrix = False  # known to be wide
    has_ids: bool | None = None  # whether, if wide, it is known to start with ids
    nested: frozenset[int] = frozenset()  # the columns that are keys within objects, named as in properties.sku
    partitions: Mapping[str, str] = MappingProxyType({})  # columns that the names of its folders hold

    @abstractmethod
    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """The rows from `first_line` on, in `width` columns. It can be called again."""

    def notes(self) -> list[str]:
        """What had to be assumed in reading it."""
        return []

    def dropped(self) -> dict[str, int]:
        """The lines that the form itself passes over, by their kind."""
        return {}

    def fault(self, line: int, message: str) -> OsdlError:
        return OsdlError(f"{self.name}, {self.unit} {line}: {message}")


class EmptyTableError(OsdlError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} is empty. Check that it was saved or exported in full.")


def head_length(name: str, width: int) -> int:
    """How many rows the layout is worked out from."""
    if width > limits.COLUMNS:
        raise OsdlError(
            f"{name} has {width:,} columns, and the limit is {limits.COLUMNS:,}. "
            "Save it as a long table, with the columns user, item and rating."
        )
    return max(10, min(HEAD_ROWS, 200_000 // max(width, 1)))


def shown(text: object, most: int = 60) -> str:
    """Users' text, short and printable enough for a message."""
    printable = "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text)[: most + 1])
    return printable if len(printable) <= most else printable[:most] + "..."
