"""Long tables: a row for each rating."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.data.readers import report as counts
from osdl.data.readers.layouts.id_cells import IdColumn, cell_texts, is_blank
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.names import columns_named, key, names_a_summary, names_some_id, roles_named
from osdl.data.readers.numbers import RatingParser, number
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import Report
from osdl.data.readers.table import TEXT, Block, Table, shown

NAME_THE_COLUMNS = "Name the columns with --user-column, --item-column and --rating-column"
_OR_WIDE = "If there is a row for each user and a column for each item, pass --layout wide"
_ROLES = ("user", "item", "rating")


@dataclass(frozen=True)
class LongLayout:
    outline: Outline
    columns: dict[str, int]  # user and item, and any of rating, time and clock
    options: ReadOptions
    pairs: bool

    def describe(self) -> tuple[str, dict[str, str]]:
        kind = "long, with a header" if self.outline.header else "long, with no header"
        return kind, {role: self.outline.label(column) for role, column in self.columns.items()}

    def batches(self, report: Report) -> Iterator[pa.Table]:
        table, parser = self.outline.table, RatingParser(self.options)
        all_blocks = partial(self._blocks, Report())
        user_ids, item_ids = (IdColumn(table, self.columns[role], all_blocks) for role in ("user", "item"))
        last = None
        for block in self._blocks(report):
            users, items = user_ids.read(block), item_ids.read(block)
            no_user, no_item = is_blank(users), is_blank(items)
            self._check_lengths(block, no_user & no_item)
            ratings, marked_before = np.full(len(users), np.nan), parser.marked
            if "rating" in self.columns:
                ratings = parser.parse(block.columns[self.columns["rating"]], partial(fault_in, table, block))
            unrated = np.isnan(ratings)
            empty = no_user & no_item & unrated & (not (self.pairs and table.typed))
            keep = ~empty if self.pairs else ~unrated
            if (nameless := (no_user | no_item) & ~unrated).any():
                row = int(nameless.argmax())
                hint = "" if self.outline.header else f" {_OR_WIDE}."
                role = "user" if no_user[row] else "item"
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
            check_no_total_row(table, last, len(last) - 1)

    def all_time_texts(self) -> Iterator[pa.Array]:
        return map(self._times, self._blocks(Report()))

    def _blocks(self, report: Report) -> Iterator[Block]:
        """The body, without the headers that joining files leaves in it."""
        table, header = self.outline.table, self.outline.header
        for block in table.blocks(self.outline.first_line, self.outline.width):
            keep = np.zeros(len(block.lines), bool)
            for column in (self.columns["user"], self.columns["item"]):
                if header and not table.typed and block.columns[column].type == TEXT:
                    keep |= pc.not_equal(block.columns[column], header[column]).to_numpy(zero_copy_only=False)
                else:
                    keep[:] = True
            if header and not keep.all() and "rating" in self.columns:
                rating = block.columns[self.columns["rating"]].cast(TEXT)
                keep |= pc.not_equal(rating, header[self.columns["rating"]]).to_numpy(zero_copy_only=False)
            if not keep.all():
                report.dropped[counts.REPEATED_HEADERS] += int((~keep).sum())
                lengths = None if block.lengths is None else block.lengths[keep]
                block = Block([column.filter(keep) for column in block.columns], block.lines[keep], lengths)
            yield block

    def _check_lengths(self, block: Block, blank: np.ndarray) -> None:
        """A row that ends early has lost a cell, and there is no telling which."""
        if block.lengths is None:
            return
        needed = [self.columns[role] for role in (_ROLES[:2] if self.pairs else _ROLES)]
        if (short := (block.lengths <= max(needed)) & ~(blank & (block.lengths > min(needed)))).any():
            rows = [x for x in np.flatnonzero(short) if any(str(each[x]).strip() for each in block.columns)]
            if rows:
                raise self.outline.table.fault(
                    block.lines[rows[0]],
                    f"the row has only {block.lengths[rows[0]]} of {self.outline.width} cells. Complete it "
                    "or take it out. If it is the last row, the file may have been cut short.",
                )

    def _times(self, block: Block) -> pa.Array:
        parts = [time_texts(self.outline.table, block, self.columns.get(role)) for role in ("time", "clock")]
        if "clock" not in self.columns:
            return parts[0]
        return pc.binary_join_element_wise(parts[0], parts[1].fill_null("00:00"), pa.scalar(" ", TEXT))


def fault_in(table: Table, block: Block, row: int, message: str) -> OsdlError:
    return table.fault(block.lines[row], message)


def time_texts(table: Table, block: Block, column: int | None) -> pa.Array:
    """Times as text, or null."""
    if column is None:
        return pa.nulls(len(block.lines), TEXT)
    times = block.columns[column]
    if pa.types.is_timestamp(times.type):
        times = times.cast(pa.timestamp(times.type.unit))  # in UTC, with no need of a time zone database
    if pa.types.is_temporal(times.type) or pa.types.is_floating(times.type):
        times = times.cast(TEXT)
    texts = cell_texts(times, table, partial(fault_in, table, block))
    absent = pc.is_in(texts, pa.array(["", "NA", "nan", "NaN", "NaT", "null", "NULL", "None", "\\N"], TEXT))
    return pc.if_else(absent, pa.scalar(None, TEXT), texts) if pc.any(absent).as_py() else texts


def check_no_total_row(table: Table, batch: pa.Table, first_of_last_row: int) -> None:
    """Refuse a table whose last row adds up the others."""
    for role in () if table.typed else ("user", "item"):
        name = batch[role][first_of_last_row].as_py()
        if names_a_summary(name) and pc.index(batch[role], name).as_py() == first_of_last_row:
            raise table.fault(
                batch["line"][first_of_last_row].as_py(),
                f"the last row, '{shown(name)}', seems to sum up the others. Take it out, or if it holds "
                "real ratings, confirm the layout with --layout long or --layout wide.",
            )


def used_columns(outline: Outline) -> list[int]:
    """The columns from the first that holds anything to the last."""
    rows = [outline.header, *outline.rows] if outline.header else outline.rows
    used = [column for column in range(outline.width) if any(row[column] for row in rows)]
    return list(range(used[0], used[-1] + 1)) if used else []


def long_layout(outline: Outline, options: ReadOptions, pairs: bool) -> LongLayout:
    given = {role: name for role in (*_ROLES, "time") if (name := getattr(options, f"{role}_column"))}
    untimed = key(given.get("time", "")) == "none" and bool(given.pop("time"))
    if outline.may_have_header and options.header is None and _starts_with_names(outline, options, given):
        outline = outline.with_header()
    columns = {role: outline.column(role, name) for role, name in given.items()}
    if len(set(columns.values())) < len(columns):
        raise outline.fault("two of the column options name the same column. Give each its own.")
    needed = _ROLES[:2] if pairs else _ROLES
    header = outline.header
    in_usual_order = options.layout == "long" and not (header and roles_named(header.cells))
    if header and not in_usual_order:
        _add_by_name(outline, header.cells, columns, needed)
    elif not all(role in columns for role in needed) or len(used_columns(outline)) <= 4:
        _add_by_position(outline, columns, needed, options)
    if untimed:
        columns = {role: column for role, column in columns.items() if role in _ROLES}
    in_order = {role: columns[role] for role in (*_ROLES, "time", "clock") if role in columns}
    return LongLayout(outline, in_order, options, pairs)


def _starts_with_names(outline: Outline, options: ReadOptions, given: dict[str, str]) -> bool:
    first, rest, parser = outline.rows[0], outline.rows[1:], RatingParser(options)
    if any(not name.isdecimal() for name in given.values()):
        return True
    if any(number(cell) is not None for cell in first.cells):
        return False
    if any(len(cell) > 1 and roles_named([cell]) for cell in first.cells):
        return True
    # Names stand over numbers. A first row with a bad rating is told apart by the digits in its ids.
    over_numbers = [x for x in range(outline.width) if rest and all(number(y[x]) is not None for y in rest[:5])]
    seen_again = any(row[x] == first[x] != "" for row in rest for x in range(outline.width))
    has_digits = any(char.isdigit() for cell in first.cells for char in cell)
    return any(parser.is_text(first[x]) for x in over_numbers) and not seen_again and not has_digits


def _add_by_name(outline: Outline, names: list[str], columns: dict[str, int], needed: tuple[str, ...]) -> None:
    def free() -> list[str]:
        return ["" if column in columns.values() else name for column, name in enumerate(names)]

    for role in (*_ROLES, "time"):
        if role not in columns and (found := columns_named(role, free())):
            if len(found) > 1 and role != "time":
                either = " or ".join(f"'{outline.label(column)}' (column {column + 1})" for column in found)
                raise outline.fault(f"the {role} could be {either}. Choose one with --{role}-column.")
            columns[role] = found[0]
    keys = [key(name) for name in free()]
    if "time" in columns and key(names[columns["time"]]) == "date" and "time" in keys:
        columns["clock"] = keys.index("time")
    lacking = [role for role in needed if role not in columns]
    other_ids = [column for column, name in enumerate(free()) if names_some_id(name)]
    if lacking in (["user"], ["item"]) and len(other_ids) == 1:
        columns[lacking.pop()] = other_ids[0]
    if lacking:
        flags = " and ".join(f"--{role}-column" for role in lacking)
        raise outline.fault(
            f"no column has a known name for the {' or the '.join(lacking)}, among: {outline.header}. "
            f"Choose with {flags}. {_OR_WIDE}."
        )


def _add_by_position(outline: Outline, columns: dict[str, int], needed: tuple[str, ...], options: ReadOptions) -> None:
    used = used_columns(outline)
    if used and len(used) < len(needed) <= outline.width - used[0]:
        used = list(range(used[0], used[0] + len(needed)))  # the ratings start empty
    if len(used) < len(needed) or (len(used) > 4 and options.layout != "long"):
        raise outline.fault(
            f"the table has {len(used)} column{'s' * (len(used) != 1)} and no known names: "
            f"{outline.rows[0]}. It needs {', '.join(needed)}. {NAME_THE_COLUMNS}, "
            "or check --delimiter and --skip-rows."
        )
    guessed = not columns and not options.layout
    # After a change of order, a column left over may be anything.
    usual = all(
        used[place] == columns[role] for place, role in enumerate(_ROLES) if role in columns and place < len(used)
    )
    roles = (*_ROLES, "time") if usual and len(used) <= 4 else needed
    free = [column for column in used if column not in columns.values()]
    columns.update(zip([role for role in roles if role not in columns], free, strict=False))
    if guessed and (doubt := _doubt(outline, columns, options)):
        raise outline.fault(
            f"with no header, the columns would be user, item, rating and time, but {doubt}. Pass "
            f"--layout long if they are. Otherwise: {NAME_THE_COLUMNS}, by position. {_OR_WIDE}."
        )


def _doubt(outline: Outline, columns: dict[str, int], options: ReadOptions) -> str | None:
    """Why columns with no names are unlikely to be in the usual order."""
    values = {role: [number(row[column]) for row in outline.rows] for role, column in columns.items()}
    users, items, ratings, times = (
        [value for value in values.get(role, []) if value is not None] for role in (*_ROLES, "time")
    )
    rows = len(outline.rows)
    counted = outline.rows[0].filled == ["0", "1", "2", "3"][: max(3, len(columns))]
    if counted and options.header is None and outline.may_have_header and users.count(0) == 1 < rows:
        return "0, 1, 2 may be a header that pandas wrote (if so, pass --skip-rows 1)"
    if ratings and np.median(np.abs(ratings)) > 1000 and not options.scale:
        return f"the third holds numbers such as {max(ratings):.0f}"
    if any(value % 1 for value in items) and len(users) == len(items) == rows:
        return "the second holds fractions, as ratings do"
    gaps = [sum(map(RatingParser(options).is_empty, (row[x] for row in outline.rows))) for x in columns.values()]
    if len(gaps) > 2 and items and gaps[1] == rows - len(items) > 1 and gaps[2]:
        return "the second has gaps, as ratings do"
    alike = len(users) == len(items) == rows >= 30 and ratings and max(users + items) <= max(ratings) <= 10
    if alike and len(set(zip(users, items, strict=True))) < 0.7 * rows:
        return "all of them look like ratings"
    if len(times) >= 3 and set(times) - {0} == {5}:
        return "the fourth looks like the halves of ratings with a decimal comma, which need quotes"
    like_ratings = rows >= 5 and times and max(map(abs, times)) <= 100 and len(set(times)) < len(times)
    if like_ratings and (len({row[columns["user"]] for row in outline.rows}) == rows or any(x % 1 for x in times)):
        return "the fourth looks like ratings"
    return None
