"""Where a table starts: any title, then any header, then the rows."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from osdl.core.errors import OsdlError, suggest
from osdl.core.tables.dates import fields_of
from osdl.core.tables.feedback import EVENT_ROLES
from osdl.core.tables.times import has_clock
from osdl.data.readers.cells.names import (
    COMMENT,
    columns_named,
    find_column,
    is_id_name,
    key,
    names_some_id,
    roles_named,
)
from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.formats.partitions import PartitionedTable
from osdl.data.readers.options import ReadOptions, column_option, flag
from osdl.data.readers.table import HEAD_ROWS, Row, Table, shown

_MOST_TITLE_ROWS = 30
_MOST_EXTRA_HEADERS = 3


@dataclass(frozen=True)
class Outline:
    table: Table
    titles: int
    header: Row | None
    rows: list[Row]  # the start of the body. With no header found yet, its first row may still be one.
    drop_columns: tuple[str, ...] = ()
    extra_headers: int = 0
    notes: tuple[str, ...] = ()  # what was assumed

    @property
    def width(self) -> int:
        if self.header:
            return len(self.header.cells)
        return usual_width(self.rows)

    @property
    def full_width(self) -> int:
        """The width of a wide table, whose rows may end early."""
        if self.header or self.table.gaps_shift_cells:
            return self.width
        return max(len(row.cells) for row in self.rows)

    @property
    def first_line(self) -> int:
        if self.table.typed:
            return 1
        return self.rows[0].line if self.rows else self.table.head[-1].line + 1

    @property
    def blank_lines_above(self) -> int:
        return self.first_line - 1 - self.titles - bool(self.header) - self.extra_headers

    @property
    def may_have_header(self) -> bool:
        return not self.header and not self.table.typed

    @property
    def hidden(self) -> set[int]:
        """The columns that the user leaves out."""
        return {self.column("drop", name) for name in self.drop_columns}

    @property
    def names(self) -> list[str]:
        """The header's cells, without those of hidden columns."""
        hidden = self.hidden
        return ["" if x in hidden else name for x, name in enumerate(self.header.cells)] if self.header else []

    @property
    def used_columns(self) -> list[int]:
        """The columns from the first that holds anything to the last."""
        rows, hidden = [self.header, *self.rows] if self.header else self.rows, self.hidden
        used = [column for column in range(self.width) if column not in hidden and any(row[column] for row in rows)]
        return [column for column in range(used[0], used[-1] + 1) if column not in hidden] if used else []

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def holds_dates(self, column: int) -> bool:
        """Whether most of a column's first cells are dates that are written out, and not as one number."""
        fields = fields_of([cell for cell in self.cells(column) if cell] or [""])
        return bool(np.isfinite(fields["year"]).mean() > 0.5)

    def holds_times(self, column: int) -> bool:
        """Whether a column holds dates or, under a name that speaks of time, numbers that count from 1970."""
        if self.holds_dates(column):
            return True
        named = re.search(r"(?i:time|date|stamp|epoch)|[\W_](ts|at|ms)$|[a-z](Ts|At)$", self.label(column))
        return bool(named) and has_clock(np.array([number(cell) for cell in self.cells(column)], float))

    def numbers(self, columns: range | list[int], parser: RatingParser) -> np.ndarray:
        """The first rows as numbers, with NaN for all that are not ratings."""
        known = {cell: parser.rating(cell) for cell in {"", *(cell for row in self.rows for cell in row.cells)}}
        values = [[known[row[column]] for column in columns] for row in self.rows]
        return np.array(values, float).reshape(len(self.rows), len(columns))

    def noting(self, assumption: str) -> "Outline":
        return replace(self, notes=(*self.notes, f"{self.table.name}: {assumption}"))

    def with_header(self) -> "Outline":
        """The same, with the first row taken as the header."""
        header, rows = self.rows[0], self.rows[1:]
        cells = header.cells
        if self.table.gaps_shift_cells and rows and len(cells) > usual_width(rows) and COMMENT.fullmatch(cells[0]):
            cells = cells[1:]
        if self.table.gaps_shift_cells and rows and len(cells) > usual_width(rows):
            cells = " ".join(cells).replace(" ID", "_ID").replace(" Id", "_Id").replace(" id", "_id").split()
        # R leaves the column of row names out of the header.
        one_longer = all(len(row.cells) == len(cells) + 1 for row in rows) and any(row.cells[-1] for row in rows)
        if one_longer and len({row[0] for row in rows}) == len(rows) > 2:
            counted = [row[0] for row in rows] == [str(place + 1) for place in range(len(rows))]
            cells = ["", *cells] if counted or not roles_named(cells) else cells
        return replace(self, header=Row(header.line, cells), rows=rows)

    def with_further_headers(self) -> "Outline":
        """The same, without the rows of text between the header and the numbers, as surveys export them."""
        if not self.header or self.table.typed:
            return self
        parser, names, rows = RatingParser(ReadOptions()), self.header.cells, self.rows
        later = replace(self, rows=rows[_MOST_EXTRA_HEADERS:][:20] or rows[-1:])
        numeric = np.flatnonzero(~np.isnan(later.numbers(range(self.width), parser)).all(axis=0)).tolist()
        extra = 0
        for row in rows[:-1][:_MOST_EXTRA_HEADERS]:
            texts = {row[column] for column in numeric if parser.is_text(row[column])}
            if row.filled == row.cells[:1] and columns_named("user", row.filled) and not extra:
                names = [row[0], *names[1:]]  # pandas names the index on a line of its own
            elif _has_number(row) or len(texts) < max(2, len(numeric) / 2):
                break
            elif row[0] and is_id_name(row[0]) and not is_id_name(names[0]):
                names = [row[column] for column in range(len(names))]  # the first row describes the items
            elif any(not names[x] or names.count(names[x]) > 1 for x in numeric if row[x]):
                # The first row names groups of columns, and this one the columns in them.
                own = Counter(row.cells)
                names = [
                    row[x] if row[x] and own[row[x]] == 1 and not _is_answer(row[x]) else y for x, y in enumerate(names)
                ]
            extra += 1
        outline = replace(self, header=Row(self.header.line, names), rows=rows[extra:], extra_headers=extra)
        if any(len(row.filled) > 1 for row in rows[:extra]):
            return outline.noting(f"the first {extra + 1} rows were read as one header ({outline.header}).")
        return outline

    def with_partitions(self) -> "Outline":
        """The same, with the columns that the file's folders hold."""
        added = {name: value for name, value in self.table.partitions.items() if name not in self.names}
        if not added or not self.header:
            return self
        table = PartitionedTable(self.table, self.width, list(added.values()))
        rows = [table.extended(row, list(added.values())) for row in self.rows]
        return replace(self, table=table, header=table.extended(self.header, list(added)), rows=rows)

    def option(self, role: str, column: int) -> str:
        """The option that names a column, as it would be typed."""
        name = self.header[column] if self.header else ""
        unique = name.isprintable() and name and self.header and self.header.cells.count(name) == 1
        return flag(column_option(role), name if unique else column + 1)

    def preview(self, columns: dict[str, int]) -> str:
        """The first rows of a long table, as they would be understood."""
        rows = (", ".join(f"{role} {shown(row[x], 24)}" for role, x in columns.items()) for row in self.rows[:2])
        return " and ".join(f"({row})" for row in rows)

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
            f"there is no column '{wanted}' for --{column_option(role)}. {choices} "
            f"A position from 1 to {self.width} will do too."
        )

    def fault(self, message: str) -> OsdlError:
        """An error about the table as a whole, placed at its first row."""
        if self.table.typed:
            return OsdlError(f"{self.table.name}: {message}")
        return self.table.fault((self.header or self.rows[0]).line, message)


def _is_answer(name: str) -> bool:
    return key(name).endswith("response")


def usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=counts.__getitem__)


def outline_of(table: Table, options: ReadOptions) -> Outline:
    """The outline, with a header only if its names, or the options, leave no doubt."""
    outline = replace(_outline(table, options), drop_columns=options.drop_columns)
    by_name = any(not name.isdecimal() for name in options.drop_columns)
    if by_name and outline.may_have_header and options.header is None:
        outline = outline.with_header()
    keys = list(table.partitions)
    if not outline.header and (held := [x for x in keys if roles_named([x]) or names_some_id(x)]):
        first = outline.rows[0]
        if table.typed or _has_number(first) or options.header is False:
            raise outline.fault(
                f"the folder's name holds the column '{shown(held[0])}', and no header names the others. "
                "Write the files again with a header, or as Parquet."
            )
        outline = outline.with_header()
    return outline


def _outline(table: Table, options: ReadOptions) -> Outline:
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
        while titles < len(head) - 1 and (
            _is_comment(head[titles], head[titles + 1 :], table, bool(options.header))
            or (titles < _MOST_TITLE_ROWS and _is_title(head[titles], width, filled, table))
        ):
            titles += 1
    outline = Outline(table, titles, None, head[titles:])
    if named is None and not options.header and options.skip_rows is None and _starts_with_its_size(outline):
        size = f"the line '{head[titles]}' was read as the size of a matrix."
        size += f" If it is a rating, pass --skip-rows {head[titles].line - 1}."
        return Outline(table, titles + 1, None, head[titles + 1 :]).noting(size)
    return outline.with_header() if named is not None or options.header else outline


def _starts_with_its_size(outline: Outline) -> bool:
    """Whether the first row counts the users, the items and the ratings, as in Matrix Market without its banner."""
    if len(outline.rows) < 4 or len(outline.rows[0].cells) != 3 or not all(map(str.isdecimal, outline.rows[0].cells)):
        return False
    size, *rows = outline.numbers(range(3), RatingParser(ReadOptions()))
    largest = np.max(rows, axis=0)
    counts_them = size[2] == len(rows) or (
        size[2] > max(len(rows), 3 * largest[2]) and len(outline.table.head) == HEAD_ROWS
    )
    return bool((size[:2] >= largest[:2]).all() and counts_them and size[2] > largest[2])


def _named_row(head: list[Row], options: ReadOptions, cells_of_data: int) -> int | None:
    given = {role: name for role, name in options.named_columns.items() if role not in EVENT_ROLES or name != "none"}
    wanted = {role: name for role, name in given.items() if role != "time" and not name.isdecimal()}
    best, most_roles = None, 0
    for place, row in enumerate(head[:_MOST_TITLE_ROWS]):
        remark = bool(COMMENT.match(row[0])) and place + 1 < len(head)
        asked = {role for role, name in wanted.items() if find_column(name, row.cells) is not None}
        roles = len(roles_named(row.cells) | asked)
        if remark and abs(len(row.cells) - len(head[-1].cells)) > 1:
            continue  # a sentence that happens to mention users and ratings
        if roles > most_roles and (roles >= 2 or (asked and len(row.filled) >= cells_of_data)):
            best, most_roles = place, roles
        elif not remark and len(row.filled) >= cells_of_data and (best is not None or _has_number(row)):
            break  # the data has begun, and none of it may pass for a title
    return best


def _has_number(row: Row) -> bool:
    return any(number(cell) is not None for cell in row.filled)


def _is_comment(row: Row, later: list[Row], table: Table, has_header: bool) -> bool:
    if not row[0].startswith(("#", "%", "//")) or later[-1][0].startswith(row[0][0]):
        return False
    if has_header and not later[0][0].startswith(row[0][0]):
        return False
    if table.gaps_shift_cells or row[0][0] == "%":
        return bool(COMMENT.match(row[0])) or number(later[-1][0]) is not None
    # A # alone in its cell heads a column of row numbers, and "# id" a column of ids.
    return bool(COMMENT.match(row[0])) and row[0] != "#" and (_has_number(row) or len(row.cells) < len(later[-1].cells))


def _is_title(row: Row, width: int, filled: int, table: Table) -> bool:
    first = row.filled[0]
    if first.lower().startswith("sep="):
        return True
    if number(first) is not None:
        return False
    if len(row.filled) > 2 and not row[0] and len(set(row.filled)) == 1 and key(first) not in ("na", "nan", "null", ""):
        return True  # the upper level of a pivot table's columns
    if len(row.filled) == 1:
        # In a wide table, this may be a user who rated nothing, whom it does no harm to pass over.
        return filled > 1 and key(first) not in ("na", "nan")
    if table.gaps_shift_cells:
        return abs(len(row.cells) - width) > 1 or (first[0] in "#%" and len(row.cells) != width)
    labelled = first.endswith(":") or first[0] in "#%" or not _has_number(row)
    return labelled and filled >= 3 and (len(row.filled) == 2 or len(row.cells) < width - 1) and row[0] != ""
