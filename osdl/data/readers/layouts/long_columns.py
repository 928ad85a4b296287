"""Working out which columns of a long table hold the user, the item, the rating and the time."""

from osdl.core.errors import OsdlError
from osdl.data.readers.layouts.long import OR_WIDE, ROLES, LongLayout
from osdl.data.readers.layouts.long_order import NAME_THE_COLUMNS, checked_order
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.names import are_placeholders, columns_named, key, names_some_id, roles_named
from osdl.data.readers.numbers import RatingParser, number
from osdl.data.readers.options import ReadOptions


def long_layout(outline: Outline, options: ReadOptions, pairs: bool) -> LongLayout:
    given = {role: name for role in (*ROLES, "time") if (name := getattr(options, f"{role}_column"))}
    untimed = key(given.get("time", "")) == "none" and bool(given.pop("time"))
    if outline.may_have_header and options.header is None and _starts_with_names(outline, options, given):
        outline = outline.with_header()
    placeholders = are_placeholders([name for name in outline.names if name])
    if not placeholders:
        outline = outline.with_partitions()
    columns = {role: outline.column(role, name) for role, name in given.items()}
    if len({*columns.values()} - outline.hidden) < len(columns):
        raise outline.fault("two of the column options name the same column. Give each its own.")
    needed = ROLES[:2] if pairs else ROLES
    in_usual_order = placeholders or (options.layout == "long" and not roles_named(outline.names))
    named = bool(outline.header) and not in_usual_order
    if named:
        _add_by_name(outline, columns, needed)
    elif not all(role in columns for role in needed) or len(outline.used_columns) <= 4:
        guessed = not columns and not options.layout
        _add_by_position(outline, columns, needed, options)
        if guessed:
            outline = checked_order(outline, columns, options)
    kept = ROLES if untimed else (*ROLES, "time", "clock")
    columns = {role: columns[role] for role in kept if role in columns}
    return LongLayout(outline=outline, columns=columns, options=options, pairs=pairs, named=named)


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


def _add_by_name(outline: Outline, columns: dict[str, int], needed: tuple[str, ...]) -> None:
    def free() -> list[str]:
        return ["" if column in columns.values() else name for column, name in enumerate(outline.names)]

    for role in (*ROLES, "time"):
        if role not in columns and (found := columns_named(role, free())):
            if role == "rating":
                found = [column for column in found if _share_of_numbers(outline, column)] or found
            if len(found) > 1 and role != "time":
                labels = " or ".join(f"'{outline.label(column)}' (column {column + 1})" for column in found[:5])
                either = ", or pass ".join(outline.option(role, column) for column in found[:5])
                raise outline.fault(f"the {role} could be {labels}. To choose, pass {either}.")
            columns[role] = found[0]
    keys = [key(name) for name in free()]
    if "time" in columns and key(outline.names[columns["time"]]) == "date" and "time" in keys:
        columns["clock"] = keys.index("time")
    lacking = [role for role in needed if role not in columns]
    other_ids = [column for column, name in enumerate(free()) if names_some_id(name)]
    if lacking in (["user"], ["item"]) and len(other_ids) == 1:
        columns[lacking.pop()] = other_ids[0]
    if lacking:
        raise _unknown_names(outline, columns, lacking, [column for column, name in enumerate(free()) if name])


def _share_of_numbers(outline: Outline, column: int) -> float:
    return sum(number(cell) is not None for cell in outline.cells(column)) / max(1, len(outline.rows))


def _unknown_names(outline: Outline, columns: dict[str, int], lacking: list[str], free: list[int]) -> OsdlError:
    """The refusal, with those readings that the rows allow."""
    advice = [f"Name {'them' if lacking[1:] else 'it'} with {' and '.join(f'--{role}-column' for role in lacking)}."]
    likely = {**columns, **dict(zip(lacking, free, strict=False))}
    if len(free) == len(lacking) and ("rating" not in lacking or _share_of_numbers(outline, likely["rating"])):
        options = " ".join(outline.option(role, likely[role]) for role in lacking)
        rows = outline.preview({role: likely[role] for role in ROLES if role in likely})
        advice = [f"If the first rows are {rows}, pass {options}.", "Otherwise, " + advice[0].lower()]
    if sum(_share_of_numbers(outline, column) > 0 for column in free) >= 2:
        if "item" in columns and "user" not in columns and not _holds_ratings(outline, columns["item"]):
            by_item = f"--layout wide {outline.option('item', columns['item'])}"
            advice.append(f"If there is a row for each item and a column for each user, pass {by_item}.")
        else:
            advice.append(f"{OR_WIDE}.")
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
        )
    # After a change of order, a column left over may be anything.
    usual = all(used[place] == columns[role] for place, role in enumerate(ROLES[: len(used)]) if role in columns)
    roles = (*ROLES, "time") if usual and len(used) <= 4 else needed
    free = [column for column in used if column not in columns.values()]
    columns.update(zip([role for role in roles if role not in columns], free, strict=False))
