"""Working out which columns of a long table hold the user, the item, the rating and the time."""

from dataclasses import replace

import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.tables.column_names import LIKELY_NAMES, names_item_ids
from osdl.core.tables.dates import is_time_of_day
from osdl.core.tables.feedback import EVENT_ROLES, EVENTS
from osdl.core.tables.spreadsheets import EMPTY_CELLS
from osdl.core.tables.times import TimeColumn, has_clock
from osdl.data.readers.cells.names import (
    are_placeholders,
    columns_named,
    key,
    may_name_items,
    names_some_id,
    roles_named,
)
from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.layouts.log import LogLayout
from osdl.data.readers.layouts.long import OR_EVENTS, OR_WIDE, ROLES, LongLayout
from osdl.data.readers.layouts.long_order import NAME_THE_COLUMNS, checked_order
from osdl.data.readers.layouts.odd_ids import check_no_user_lists, with_item_lists_checked
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.options import ReadOptions

_ITEMS_FROM = "the items were read from"


def long_layout(outline: Outline, options: ReadOptions, pairs: bool) -> LongLayout:
    is_log = options.feedback == EVENTS
    optional = ("time", *EVENT_ROLES, *["user"] * ("session" in options.detail_columns))
    unwanted = [role for role in optional if key(options.named_columns.get(role, "")) == "none"]
    given = {role: name for role, name in options.named_columns.items() if role not in unwanted}
    if outline.may_have_header and options.header is None and _starts_with_names(outline, options, given):
        outline = outline.with_header()
    placeholders = are_placeholders([name for name in outline.names if name])
    if not placeholders:
        outline = outline.with_partitions()
    columns = {role: outline.column(role, name) for role, name in given.items()}
    if len({*columns.values()} - outline.hidden) < len(columns):
        raise outline.fault("two of the column options name the same column. Give each its own.")
    needed = tuple(role for role in (ROLES[:2] if pairs or is_log else ROLES) if role not in unwanted)
    in_usual_order = placeholders or (options.layout == "long" and not roles_named(outline.names))
    named = bool(outline.header) and not in_usual_order
    if is_log and not options.layout:
        check_no_user_lists(outline)
    if named:
        outline = _add_by_name(outline, columns, needed, is_log)
    elif is_log:
        outline = _add_log_by_position(outline, columns, needed, options)
    elif not all(role in columns for role in needed) or len(outline.used_columns) <= 4:
        guessed = not columns and not options.layout
        _add_by_position(outline, columns, needed, options)
        if guessed and "rating" in needed and outline.holds_dates(columns["rating"]):
            raise outline.fault(f"the third column holds dates, and not ratings. {NAME_THE_COLUMNS}. {OR_EVENTS}.")
        if guessed:
            outline = checked_order(outline, columns, options)
    unwanted += ["clock"] * ("time" in unwanted)
    ignored = frozenset(columns.pop(role) for role in unwanted if role in columns)
    in_order = (*ROLES, "time", "clock", *EVENT_ROLES, *options.detail_columns)
    columns = {role: columns[role] for role in in_order if role in columns}
    outline = with_item_lists_checked(outline, columns["item"])
    layout = LogLayout if is_log else LongLayout
    return layout(
        outline=outline, columns=columns, options=options, pairs=pairs or is_log, named=named, ignored=ignored
    )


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
    words = sum(parser.is_text(first[x]) for x in over_numbers)
    seen_again = any(row[x] == first[x] != "" for row in rest for x in range(outline.width))
    has_digits = any(char.isdigit() for cell in first.cells for char in cell)
    if are_placeholders(first.filled):
        return bool(words) or not seen_again
    return words > has_digits and not seen_again


def _add_by_name(outline: Outline, columns: dict[str, int], needed: tuple[str, ...], is_log: bool) -> Outline:
    def free() -> list[str]:
        return ["" if column in columns.values() else name for column, name in enumerate(outline.names)]

    guessed_item = "item" not in columns
    for role in EVENT_ROLES if is_log else ():
        if role not in columns and role in free():
            columns[role] = free().index(role)
        elif role not in columns and (near := _likely_column(role, free())) is not None:
            outline = outline.noting(
                f"'{outline.label(near)}' is not used. To use it, pass {outline.option(role, near)}."
            )
    for role in (*(needed if is_log else ROLES), "time"):
        if role not in columns and (
            found := _columns_for(role, free(), outline.table.nested, role in (*needed, "time"))
        ):
            if role == "rating":
                found = [column for column in found if _share_of_numbers(outline, column)] or found
            if len(found) > 1 and role != "time":
                labels = " or ".join(f"'{outline.label(column)}' (column {column + 1})" for column in found[:5])
                either = ", or pass ".join(outline.option(role, column) for column in found[:5])
                raise outline.fault(f"the {role} could be {labels}. To choose, pass {either}.")
            columns[role] = found[0]
            if not columns_named(role, [outline.names[found[0]]]):
                outline = _noting_guess(outline, role, found[0])
    keys = [key(name) for name in free()]
    if "time" in columns and key(outline.names[columns["time"]]) == "date" and "time" in keys:
        clock = [cell for cell in outline.cells(keys.index("time")) if cell not in EMPTY_CELLS]
        columns.update({"clock": keys.index("time")} if is_time_of_day(clock) else {})
    lacking = [role for role in needed if role not in columns]
    if lacking == ["user"] and "session" in columns:
        lacking = []
        outline = outline.noting("no column has a known name for the user. Name one, or none, with --user-column.")
    other_ids = [column for column, name in enumerate(free()) if names_some_id(name)]
    other_ids = [column for column in other_ids if lacking == ["item"] or not names_item_ids(outline.names[column])]
    if lacking in (["user"], ["item"]) and len(other_ids) == 1:
        columns[role := lacking.pop()] = other_ids[0]
        outline = _noting_guess(outline, role, other_ids[0])
    if lacking:
        raise _unknown_names(outline, columns, lacking, [column for column, name in enumerate(free()) if name], is_log)
    return _with_ids_for_titles(outline, columns, free()) if guessed_item else outline


def _likely_column(role: str, names: list[str]) -> int | None:
    return next((column for column, name in enumerate(names) if LIKELY_NAMES[role].fullmatch(key(name))), None)


def _columns_for(role: str, names: list[str], nested: frozenset[int], by_last_key: bool) -> list[int]:
    """The columns with a usual name for a role: outer keys, or else such as user.id, or else such as properties.sku."""
    objects = {names[column].partition(".")[0] for column in nested}  # such a column holds only their nulls
    names = ["" if name in objects else name for name in names]
    outer = ["" if column in nested else name for column, name in enumerate(names)]
    last_keys = [name.rpartition(".")[2] if column in nested else "" for column, name in enumerate(names)]
    found = columns_named(role, outer) or columns_named(role, names)
    return found or (columns_named(role, last_keys) if by_last_key else [])


def _noting_guess(outline: Outline, role: str, column: int) -> Outline:
    return outline.noting(
        f"no column has a usual name for the {role}, so '{outline.label(column)}' was taken. To confirm it, pass "
        f"{outline.option(role, column)}, or else name another."
    )


def _with_ids_for_titles(outline: Outline, columns: dict[str, int], free: list[str]) -> Outline:
    """A title may be shared by two films, or head a review. Another column that names the items shows if it is."""
    titles = columns["item"]
    ids = [column for column, name in enumerate(free) if names_item_ids(name) and all(outline.cells(column))]
    others = ids or [column for column, name in enumerate(free) if names_item_ids(name) or may_name_items(name)]
    if key(outline.names[titles]) != "title" or not others:
        return outline
    pairs = {(row[titles], row[others[0]]) for row in outline.rows}
    if ids and len(pairs) > min(len(set(outline.cells(column))) for column in (titles, ids[0])):
        chosen, other, reason = ids[0], titles, "as the titles do not go one to one with it"
    else:
        chosen, other, reason = titles, others[0], "so those of one title count as one"
    columns["item"] = chosen
    return outline.noting(
        f"{_ITEMS_FROM} '{outline.label(chosen)}', {reason}. To read them from "
        f"'{outline.label(other)}', pass {outline.option('item', other)}."
    )


def with_items_as_in(first: LongLayout, layout: LongLayout) -> LongLayout:
    """The layout with the first table's column of items, if their headers match, lest an item get two ids."""
    if not layout.named or layout.outline.names != first.outline.names:
        return layout
    notes = tuple(note for note in layout.outline.notes if _ITEMS_FROM not in note)
    columns = layout.columns | {"item": first.columns["item"]}
    return replace(layout, columns=columns, outline=replace(layout.outline, notes=notes))


def _share_of_numbers(outline: Outline, column: int) -> float:
    return sum(number(cell) is not None for cell in outline.cells(column)) / max(1, len(outline.rows))


def _unknown_names(
    outline: Outline, columns: dict[str, int], lacking: list[str], free: list[int], is_log: bool
) -> OsdlError:
    """The refusal, with those readings that the rows allow."""
    advice = [f"Name {'them' if lacking[1:] else 'it'} with {' and '.join(f'--{role}-column' for role in lacking)}."]
    likely = {**columns, **dict(zip(lacking, free, strict=False))}
    if len(free) == len(lacking) and ("rating" not in lacking or _share_of_numbers(outline, likely["rating"])):
        options = " ".join(outline.option(role, likely[role]) for role in lacking)
        rows = outline.preview({role: likely[role] for role in ROLES if role in likely})
        advice = [f"If the first rows are {rows}, pass {options}.", "Otherwise, " + advice[0].lower()]
    if lacking == ["user"] and ("rating" in columns or "time" in columns):
        advice.append("If the rows are all one person's, add a column of users, with their id in each row.")
    elif sum(_share_of_numbers(outline, column) > 0 for column in free) >= 2 and not is_log:
        if "item" in columns and "user" not in columns and not _holds_ratings(outline, columns["item"]):
            by_item = f"--layout wide {outline.option('item', columns['item'])}"
            advice.append(f"If there is a row for each item and a column for each user, pass {by_item}.")
        else:
            advice.append(f"{OR_WIDE}.")
    advice += [f"{OR_EVENTS}."] * ("rating" in lacking)
    return outline.fault(
        f"no column has a known name for the {' or the '.join(lacking)}, among: {outline.header}. {' '.join(advice)}"
    )


def _holds_ratings(outline: Outline, column: int) -> bool:
    """Whether a column with a name such as Book is one item among others, and not their ids."""
    cells = outline.cells(column)
    return _share_of_numbers(outline, column) > 0 and column > 1 and len(set(cells)) < len(cells)


def _add_by_position(outline: Outline, columns: dict[str, int], needed: tuple[str, ...], options: ReadOptions) -> None:
    used = outline.used_columns
    if outline.header and used and not outline.header[used[0]]:
        used = used[1:]  # the row numbers that pandas and R write
    if used and len(used) < len(needed) <= outline.width - used[0] and not outline.hidden:
        used = list(range(used[0], used[0] + len(needed)))  # the ratings start empty
    if len(used) < len(needed) or (len(used) > 4 and options.layout != "long"):
        raise outline.fault(
            f"the table has {len(used)} column{'s' * (len(used) != 1)} and no known names: "
            f"{outline.header or outline.rows[0]}. It needs {', '.join(needed)}. "
            + (
                f"{NAME_THE_COLUMNS}."
                if len(used) > 4
                else "If cells were not told apart, check --delimiter and --skip-rows."
            )
            + f" {OR_EVENTS}." * (len(used) > 1 and "rating" in needed)
        )
    # After a change of order, a column left over may be anything.
    usual = all(used[place] == columns[role] for place, role in enumerate(ROLES[: len(used)]) if role in columns)
    roles = (*ROLES, "time") if usual and len(used) <= 4 and "user" in needed else needed
    free = [column for column in used if column not in columns.values()]
    columns.update(zip([role for role in roles if role not in columns], free, strict=False))


def _add_log_by_position(
    outline: Outline, columns: dict[str, int], needed: tuple[str, ...], options: ReadOptions
) -> Outline:
    """The time is known by its cells. The first two of the other columns are the user and the item."""
    free = [column for column in outline.used_columns if column not in columns.values()]
    lacking = [role for role in needed if role not in columns]
    if "time" not in columns and len(free) > len(lacking):
        # Long ids look like seconds since 1970 too, so numbers count only after the ids.
        later = [x for x in free[len(lacking) :] if has_clock(TimeColumn().read(pd.Series(outline.cells(x)))[0])]
        if times := [*filter(outline.holds_dates, free), *later[-1:]]:
            columns["time"] = times[0]
    if lacking:
        _add_by_position(outline, found := dict(columns), needed, replace(options, layout="long"))
        columns.update({role: found[role] for role in lacking})
    is_plain = {*outline.used_columns} <= {*columns.values()} and "session" not in columns
    if not lacking or options.layout or is_plain:
        return outline
    rows = outline.preview(dict(sorted(columns.items(), key=lambda each: each[1])))
    return outline.noting(
        f"the columns have no names, and the first rows were read as {rows}. To use others, pass their positions "
        "to --user-column, --item-column, --time-column, --weight-column or --event-column."
    )
