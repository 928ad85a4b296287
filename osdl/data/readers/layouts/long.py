"""Long tables: a row for each rating."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.spreadsheets import EMPTY_CELLS
from osdl.data.readers import report as counts
from osdl.data.readers.cells.names import names_a_statistic, names_a_summary
from osdl.data.readers.cells.numbers import RatingParser, are_truth_values, number
from osdl.data.readers.layouts.id_cells import IdColumn, cell_texts, column_texts, is_blank, with_nulls
from osdl.data.readers.layouts.odd_ids import placeholders_in
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.options import ReadOptions, flag
from osdl.data.readers.report import Report
from osdl.data.readers.table import TEXT, Block, Table, shown

OR_WIDE = "If there is a row for each user and a column for each item, pass --layout wide"
OR_EVENTS = "If each row is an event, such as a click or a purchase, pass --feedback events"
ROLES = ("user", "item", "rating")


@dataclass(frozen=True, kw_only=True)
class LongLayout:
    outline: Outline
    columns: dict[str, int]  # by role: user, item, and any of rating, time, clock and the roles of a log
    options: ReadOptions
    pairs: bool
    named: bool  # whether the columns were told by their names
    ignored: frozenset[int] = frozenset()  # the columns of roles that were given as "none"

    def describe(self) -> tuple[str, dict[str, str]]:
        kind = "long, with a header" if self.outline.header else "long, with no header"
        return kind, {role: self.outline.label(column) for role, column in self.columns.items()}

    @property
    def unused_columns(self) -> list[int]:
        unused = {*self.outline.used_columns, *self.outline.hidden} - {*self.columns.values()}
        if self.outline.table.has_ids and self.outline.names[:1] == [""]:
            unused -= {0}  # a frame's row numbers are no column of the user's
        return sorted(unused)

    @property
    def _id_columns(self) -> list[int]:
        """The columns of the users and the items. In a log with no users, the sessions take their place."""
        return [self.columns["user" if "user" in self.columns else "session"], self.columns["item"]]

    def batches(self, report: Report) -> Iterator[pa.Table]:
        other_cause = "If this is not the column of ratings, name that with --rating-column."
        if self.outline.may_have_header and "rating" in self.columns:
            first, *rest = (number(cell) for cell in self.outline.cells(self.columns["rating"]))
            other_cause += " If the first row is a header, pass --header." * (first is None and rest[:1] != [None])
        thumbs = "rating" in self.columns and are_truth_values(self.outline.cells(self.columns["rating"]))
        table, parser = self.outline.table, RatingParser(self.options, other_cause, thumbs=thumbs)
        last = None
        for block, users, items in self._blocks_with_ids(report):
            no_user, no_item = is_blank(users), is_blank(items)
            ratings, marked_before = np.full(len(users), np.nan), parser.marked
            if "rating" in self.columns:
                ratings = parser.parse(block.columns[self.columns["rating"]], partial(fault_in, table, block))
            unrated = np.isnan(ratings)
            empty = no_user & no_item & unrated & (not (self.pairs and table.typed))
            keep = ~empty if self.pairs else ~unrated
            if (nameless := (no_user | no_item) & ~unrated).any():
                row = int(nameless.argmax())
                hint = "" if self.outline.header else f" {OR_WIDE}."
                role = "user" if no_user[row] else "item"
                other = (items if no_user[row] else users)[row].as_py()
                hint += " To leave out all such rows, pass --drop-row ''."
                if names_a_summary(other) or names_a_statistic(other):
                    hint = f" If it sums up the other rows, pass {flag('drop-row', other)}."
                message = f"the rating has no {role} id. Fill it in, or take the row out.{hint}"
                raise table.fault(block.lines[row], message)
            report.dropped[counts.EMPTY_ROWS] += int(empty.sum())
            if not self.pairs:
                report.dropped[counts.MARKED_MISSING] += (marked := parser.marked - marked_before)
                report.dropped[counts.EMPTY_RATINGS] += int((unrated & ~empty).sum()) - marked
            times = self._times(block)
            batch = pa.table({"user": users, "item": items, "rating": ratings, "time_text": times, "line": block.lines})
            if keep.any():
                yield (last := batch if keep.all() else batch.filter(keep))
        if last is not None and not self.options.layout:
            _check_no_total_row(table, last)

    def all_time_texts(self) -> Iterator[pa.Array]:
        return map(self._times, self._blocks(Report()))

    def _id_reader(self, column: int) -> IdColumn:
        return IdColumn(self.outline.table, column, partial(self._blocks, Report()))

    def _blocks_with_ids(self, report: Report) -> Iterator[tuple[Block, pa.Array, pa.Array]]:
        """Each block of rows, with its users and its items."""
        is_raw = self.outline.table.form != "shards"
        user_ids, item_ids = map(self._id_reader, self._id_columns)
        for index, block in enumerate(self._blocks(report)):
            users, items = user_ids.read(block), item_ids.read(block)
            for role, ids in {"user": users, "item": items}.items() if index == 0 and is_raw else ():
                for text in placeholders_in(ids):
                    if advice := self._advice_on_placeholder(text):
                        note = f"{self.outline.table.name}: the {role} '{text}' seems to stand for no {role}. {advice}"
                        report.note(note, topic=f"{role} {text}")
            self._check_lengths(block, is_blank(users) & is_blank(items))
            yield block, users, items

    def _advice_on_placeholder(self, text: str) -> str | None:
        return None if self.pairs else f"It was read as a real one. To leave it out, pass {flag('drop-row', text)}."

    def _blocks(self, report: Report) -> Iterator[Block]:
        """The body, without the headers that joining files leaves in it."""
        table, header = self.outline.table, self.outline.header
        for block in table.blocks(self.outline.first_line, self.outline.width):
            keep = np.zeros(len(block.lines), bool)
            for column in self._id_columns:
                if header and not table.typed and block.columns[column].type == TEXT:
                    keep |= pc.not_equal(block.columns[column], header[column]).to_numpy(zero_copy_only=False)
                else:
                    keep[:] = True
            if header and not keep.all() and "rating" in self.columns:
                rating = block.columns[self.columns["rating"]].cast(TEXT)
                keep |= pc.not_equal(rating, header[self.columns["rating"]]).to_numpy(zero_copy_only=False)
            report.dropped[counts.REPEATED_HEADERS] += int((~keep).sum())
            yield without_rows(table, block.filter(keep), self._id_columns, self.options.drop_rows, report)

    def _check_lengths(self, block: Block, blank: np.ndarray) -> None:
        """A row that ends early has lost a cell, and there is no telling which."""
        if block.lengths is None:
            return
        needed = self._id_columns + ([] if self.pairs else [self.columns["rating"]])
        if (short := (block.lengths <= max(needed)) & ~(blank & (block.lengths > min(needed)))).any():
            rows = [x for x in np.flatnonzero(short) if any(str(each[x]).strip() for each in block.columns)]
            if rows:
                line, start = block.lines[rows[0]], str(block.columns[0][rows[0]]).strip()
                advice = ""
                if line == self.outline.first_line and not self.outline.header:
                    advice = f" If the table starts below it, pass --skip-rows {line}."
                elif min(needed) == 0 and block.lengths[rows[0]] == 1 and not start.isalnum() and len(start) < 80:
                    advice = f" If it is a remark, pass {flag('drop-row', start)}."
                raise self.outline.table.fault(
                    line,
                    f"the row has only {block.lengths[rows[0]]} of {self.outline.width} cells. Complete it "
                    f"or take it out. If it is the last row, the file may have been cut short.{advice}",
                )

    def unused_times_note(self) -> str | None:
        """A warning if no column was read as the times, and one seems to hold them."""
        outline = self.outline
        for column in () if "time" in self.columns or self.options.time_column else self.unused_columns:
            if column not in outline.hidden and outline.holds_times(column):
                return (
                    f"{outline.table.name}: '{outline.label(column)}' seems to hold times, and is not used. To use "
                    f"it, pass {outline.option('time', column)}, or else --time-column none."
                )
        return None

    def _times(self, block: Block) -> pa.Array:
        parts = [time_texts(self.outline.table, block, self.columns.get(role)) for role in ("time", "clock")]
        # A mark such as 99 is meant for the ratings, and may well be a time that counts up.
        marks = [x for x in self.options.missing if (value := number(x)) is None or (self.pairs and value <= 0)]
        if marks and "time" in self.columns:
            marked = pc.match_substring_regex(parts[0], f"^({'|'.join(map(re.escape, marks))})([ T.].*)?$")
            parts[0] = pc.if_else(marked, None, parts[0])
        if "clock" not in self.columns:
            return parts[0]
        dates = pc.replace_substring_regex(parts[0], r"[ T]00:00:00(\.0+)?$", "")  # as pandas holds a date
        return pc.binary_join_element_wise(dates, parts[1].fill_null("00:00"), pa.scalar(" ", TEXT))


def fault_in(table: Table, block: Block, row: int, message: str) -> OsdlError:
    return table.fault(block.lines[row], message)


def time_texts(table: Table, block: Block, column: int | None) -> pa.Array:
    """Times as text, or null."""
    if column is None:
        return pa.nulls(len(block.lines), TEXT)
    times = block.columns[column]
    if pa.types.is_timestamp(times.type):
        times = times.cast(pa.timestamp(times.type.unit))  # in UTC, with no need of a time zone database
    if pa.types.is_duration(times.type):  # as ticks, the longer ones would be taken for a finer unit
        times = pa.array(times.to_pandas().dt.total_seconds(), from_pandas=True)
    if pa.types.is_temporal(times.type) or pa.types.is_floating(times.type):
        times = times.cast(TEXT)
    return with_nulls(cell_texts(times, table, partial(fault_in, table, block)), EMPTY_CELLS)


def without_rows(table: Table, block: Block, columns: list[int], ids: tuple[str, ...], report: Report) -> Block:
    """The block without the rows that have one of the ids in one of the columns."""
    for column in columns if ids else ():
        named = np.asarray(pc.is_in(column_texts(table, block, column), pa.array(ids, TEXT)))
        report.dropped[counts.ROWS_LEFT_OUT] += int(named.sum())
        block = block.filter(~named)
    return block


def _check_no_total_row(table: Table, batch: pa.Table) -> None:
    """Refuse a table whose last row adds up the others."""
    last = len(batch) - 1
    ids = {role: batch[role][last].as_py() for role in ("user", "item")}
    for role, name in ids.items():
        alone = not table.typed and names_a_summary(name) and pc.index(batch[role], name).as_py() == last
        margins = ids["user"] == ids["item"] and (names_a_summary(name) or names_a_statistic(name))
        if alone or margins:
            raise table.fault(
                batch["line"][last].as_py(),
                f"the last row, '{shown(name)}', seems to sum up the others. To leave it out, pass "
                f"{flag('drop-row', name)}. If it holds a real rating, pass --layout long.",
            )
