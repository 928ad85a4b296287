"""Where a table starts: any title, then any header, then the rows."""

from collections import Counter
from dataclasses import dataclass, replace

from osdl.core.errors import OsdlError, suggest
from osdl.data.readers.names import find_column, key, roles_named
from osdl.data.readers.numbers import number
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import Row, Table, shown

_MOST_TITLE_ROWS = 30


@dataclass(frozen=True)
class Outline:
    table: Table
    titles: int
    header: Row | None
    rows: list[Row]  # the start of the body. With no header found yet, its first row may still be one.

    @property
    def width(self) -> int:
        if self.header:
            return len(self.header.cells)
        return usual_width(self.rows)

    @property
    def first_line(self) -> int:
        if self.table.typed:
            return 1
        return self.rows[0].line if self.rows else self.table.head[-1].line + 1

    @property
    def may_have_header(self) -> bool:
        return not self.header and not self.table.typed

    def with_header(self) -> "Outline":
        """The same, with the first row taken as the header."""
        header, rows = self.rows[0], self.rows[1:]
        cells = header.cells
        if self.table.gaps_shift_cells and rows and len(cells) > usual_width(rows):
            cells = " ".join(cells).replace(" ID", "_ID").replace(" Id", "_Id").replace(" id", "_id").split()
        # R leaves the column of row names out of the header.
        one_longer = all(len(row.cells) == len(cells) + 1 for row in rows) and any(row.cells[-1] for row in rows)
        if one_longer and len({row[0] for row in rows}) == len(rows) > 2:
            counted = [row[0] for row in rows] == [str(place + 1) for place in range(len(rows))]
            cells = ["", *cells] if counted or not roles_named(cells) else cells
        return replace(self, header=Row(header.line, cells), rows=rows)

    def label(self, column: int) -> str:
        return shown(self.header[column]) if self.header and self.header[column] else f"column {column + 1}"

    def column(self, role: str, wanted: str) -> int:
        """The column that an option names, by its name or else its position."""
        names = self.header.cells if self.header else []
        if (found := find_column(wanted, names)) is not None:
            return found
        if wanted.isdecimal() and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        choices = suggest(wanted, map(shown, names[:30])) if names else "The table has no header."
        raise self.fault(
            f"there is no column '{wanted}' for --{role}-column. {choices} "
            f"A position from 1 to {self.width} will do too."
        )

    def fault(self, message: str) -> OsdlError:
        """An error about the table as a whole, placed at its first row."""
        if self.table.typed:
            return OsdlError(f"{self.table.name}: {message}")
        return self.table.fault((self.header or self.rows[0]).line, message)


def usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=counts.__getitem__)


def outline_of(table: Table, options: ReadOptions) -> Outline:
    """The outline, with a header only if its names, or the options, leave no doubt."""
    if table.typed:
        return Outline(table, 0, None if table.labels is None else Row(0, table.labels), table.head)
    head = table.head
    filled = max(len(row.filled) for row in head[len(head) // 2 :])
    titles, named = 0, None
    if options.header is not False:
        named = _named_row(head, options, min(3, filled))
    if named is not None:
        titles = named
    elif options.skip_rows is None:
        width = usual_width(head[len(head) // 2 :])
        while titles < min(_MOST_TITLE_ROWS, len(head) - 1) and _is_title(head[titles], width, filled, table):
            titles += 1
    outline = Outline(table, titles, None, head[titles:])
    return outline.with_header() if named is not None or options.header else outline


def _named_row(head: list[Row], options: ReadOptions, cells_of_data: int) -> int | None:
    given = {"user": options.user_column, "item": options.item_column, "rating": options.rating_column}
    wanted = {role: name for role, name in given.items() if name and not name.isdecimal()}
    best, most_roles = None, 0
    for place, row in enumerate(head[:_MOST_TITLE_ROWS]):
        asked = {role for role, name in wanted.items() if find_column(name, row.cells) is not None}
        roles = len(roles_named(row.cells) | asked)
        if roles > most_roles and (roles >= 2 or (asked and len(row.filled) >= cells_of_data)):
            best, most_roles = place, roles
        elif len(row.filled) >= cells_of_data and (best is not None or _has_number(row)):
            break  # the data has begun, and none of it may pass for a title
    return best


def _has_number(row: Row) -> bool:
    return any(number(cell) is not None for cell in row.filled)


def _is_title(row: Row, width: int, filled: int, table: Table) -> bool:
    first = row.filled[0]
    if first.lower().startswith("sep="):
        return True
    if number(first) is not None:
        return False
    if len(row.filled) == 1:
        # In a wide table, this may be a user who rated nothing, whom it does no harm to pass over.
        return filled > 1 and key(first) not in ("na", "nan")
    if table.gaps_shift_cells:
        return abs(len(row.cells) - width) > 1 or (first[0] in "#%" and len(row.cells) != width)
    labelled = first.endswith(":") or first[0] in "#%" or not _has_number(row)
    return labelled and filled >= 3 and (len(row.filled) == 2 or len(row.cells) < width - 1) and row[0] != ""
