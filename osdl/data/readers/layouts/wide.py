"""Wide tables: a row for each user, and a column for each item."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.ids import factorize_ids
from osdl.data.readers import report as counts
from osdl.data.readers.cells.numbers import RatingParser
from osdl.data.readers.layouts.id_cells import IdColumn, is_blank
from osdl.data.readers.layouts.long import time_texts, without_rows
from osdl.data.readers.layouts.oddities import RowSample
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import Report
from osdl.data.readers.table import TEXT, Block


@dataclass(kw_only=True)
class WideLayout:
    outline: Outline
    options: ReadOptions
    width: int
    item_columns: list[int]
    id_column: int | None
    count_column: int | None = None  # Jester's
    time_column: int | None = None
    transposed: bool = False  # a row for each item
    rows_numbered: int = 0  # so that rows with no ids count on from one file to the next

    def describe(self) -> tuple[str, dict[str, str]]:
        outline, jester = self.outline, self.count_column is not None
        kind = "Jester (a count column, and 99 for not rated)" if jester else "wide"
        rows = "the row's number" if self.id_column is None else outline.label(self.id_column)
        names = "named in the header" if outline.header else f"numbered from {self._first_number}"
        roles = ("item", "user") if self.transposed else ("user", "item")
        columns = dict(zip(roles, (rows, f"{len(self.item_columns):,} columns, {names}"), strict=True))
        if self.time_column is not None:
            columns["time"] = outline.label(self.time_column)
        return f"{kind}, with {'a' if outline.header else 'no'} header", columns

    @property
    def unused_columns(self) -> list[int]:
        used = {*self.item_columns, self.id_column, self.count_column, self.time_column}
        return sorted(x for x in {*self.outline.used_columns, *self.outline.hidden} if x not in used)

    @property
    def _first_number(self) -> int:
        return self.outline.table.first_number if self.count_column is None else 1

    def _labels(self) -> pa.Array:
        if not (header := self.outline.header):
            return pa.array(np.arange(len(self.item_columns)) + self._first_number).cast(TEXT)
        codes, texts = factorize_ids([header[column] or None for column in self.item_columns])
        return pa.array([*texts, ""], TEXT).take(codes % (len(texts) + 1))

    def batches(self, report: Report) -> Iterator[pa.Table]:
        other_cause = "If the column holds no ratings, leave it out with --drop-column."
        if self.outline.may_have_header and any(
            map(RatingParser(self.options).is_text, self.outline.rows[0].cells[1:])
        ):
            other_cause += " If the first row is a header, pass --header."
        table, parser, labels = self.outline.table, RatingParser(self.options, other_cause), self._labels()
        blocks = partial(table.blocks, self.outline.first_line, self.width)
        id_cells = None if self.id_column is None else IdColumn(table, self.id_column, blocks)
        sample, cells, zeros, rated, miscounted = RowSample(), 0, 0, 0, 0
        for block in blocks():
            if self.id_column is not None:
                block = without_rows(table, block, [self.id_column], self.options.drop_rows, report)
            values = self._values(block, parser)
            given = ~np.isnan(values)
            # A row of marks is not empty, but a user who rated nothing.
            empty = block.blank_rows(among=~given.any(axis=1) & (not table.typed))
            self._check_lengths(block, empty, report)
            if id_cells:
                ids = id_cells.read(block)
            else:
                numbers = self._first_number + self.rows_numbered + np.cumsum(~empty) - 1
                ids = pa.array(numbers).cast(TEXT)
                self.rows_numbered += int((~empty).sum())
                if empty[: -1 - int(np.argmax(~empty[::-1]))].any() and not empty.all():
                    report.note(f"{table.name} has empty rows, which are not counted in numbering its users.")
            left_out = np.asarray(pc.is_in(ids, pa.array(self.options.drop_rows, TEXT))) & ~empty
            given[left_out] = False
            report.dropped[counts.ROWS_LEFT_OUT] += int(left_out.sum())
            report.dropped[counts.EMPTY_ROWS] += int(empty.sum())
            report.dropped[counts.UNRATED_ROWS] += int((~given.any(axis=1) & ~empty & ~left_out).sum())
            sample.add(values, ids, block.lines, np.flatnonzero(given.any(axis=1)))
            if self.count_column is not None:
                stated = RatingParser(ReadOptions()).parse(
                    block.columns[self.count_column], partial(self._fault, block, [self.count_column])
                )
                miscounted += int(((stated != given.sum(axis=1)) & ~empty & ~left_out).sum())
            rows, columns = np.nonzero(given)
            self._check_named(block, is_blank(ids)[rows], is_blank(labels)[columns], rows, columns)
            ratings = values[rows, columns]
            cells += int((~empty).sum()) * int(given.any(axis=0).sum())
            zeros, rated = zeros + int((ratings == 0).sum()), rated + len(ratings)
            if len(rows):
                users, items = (ids.take(rows), labels.take(columns))[:: -1 if self.transposed else 1]
                times = time_texts(table, block, self.time_column).take(rows)
                lines = block.lines[rows]
                yield pa.table({"user": users, "item": items, "rating": ratings, "time_text": times, "line": lines})
        if self.count_column is None:
            report.dropped[counts.MARKED_MISSING] += parser.marked
            sample.check(table, self.options, report)
        if miscounted:
            report.note(f"In {miscounted:,} rows of {table.name}, the count is not the number of ratings.")
        if rated == cells and zeros > rated / 4 and not self.options.scale:
            report.note(
                f"{table.name} has no empty cell, and {zeros / rated:.0%} of its ratings are 0. "
                "If 0 means 'not rated', pass --missing=0. If it is a real rating, pass --scale LOW,HIGH.",
                topic="mark 0",
            )

    def all_time_texts(self) -> Iterator[pa.Array]:
        table = self.outline.table
        return (time_texts(table, each, self.time_column) for each in table.blocks(self.outline.first_line, self.width))

    def _fault(self, block: Block, columns: list[int], cell: int, message: str) -> OsdlError:
        column, row = divmod(cell, len(block.lines))
        return self.outline.table.fault(block.lines[row], f"in {self.outline.label(columns[column])}, {message}")

    def _values(self, block: Block, parser: RatingParser) -> np.ndarray:
        """The ratings as rows × items. Columns of one type are parsed together, as there may be many."""
        by_type: dict[pa.DataType, list[int]] = {}
        for place, column in enumerate(self.item_columns):
            by_type.setdefault(block.columns[column].type, []).append(place)
        values = np.empty((len(self.item_columns), len(block.lines)))
        for places in by_type.values():
            columns = [self.item_columns[place] for place in places]
            cells = pa.concat_arrays([block.columns[column] for column in columns])
            values[places] = parser.parse(cells, partial(self._fault, block, columns)).reshape(len(places), -1)
        return values.T

    def _check_lengths(self, block: Block, empty: np.ndarray, report: Report) -> None:
        table = self.outline.table
        needed = self.width - 1 if self._padded else self.width
        if block.lengths is None or not (short := (block.lengths < needed) & ~empty).any():
            return
        row = int(short.argmax())
        if table.gaps_shift_cells or self.count_column is not None:
            raise table.fault(
                block.lines[row],
                f"the row has only {block.lengths[row]} of {self.width} cells, so there is no telling which "
                "items it rates. Complete it, with NA for 'not rated'. The file may have been cut short. If each line "
                "is a user and then a list of items, save the table with a row for each event.",
            )
        report.note(f"Some rows of {table.name} end early. The items that they lack count as not rated.")

    @property
    def _padded(self) -> bool:
        """Whether the last column is only a delimiter at the end of lines."""
        rows = [self.outline.header] if self.outline.header else self.outline.rows
        return not any(row[self.width - 1] for row in rows)

    def _check_named(
        self, block: Block, no_id: np.ndarray, no_label: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        if no_id.any():
            message = "the row has ratings but no id. Fill it in, or to leave out such rows, pass --drop-row ''."
            message += "" if self.outline.header else " If there are no ids, pass --no-id-column."
            raise self.outline.table.fault(block.lines[rows[no_id.argmax()]], message)
        if no_label.any():
            at = no_label.argmax()
            column = self.item_columns[columns[at]] + 1
            message = (
                f"column {column} has a rating but no name. Name it in the header, or pass --drop-column {column}."
            )
            raise self.outline.table.fault(block.lines[rows[at]], message)
