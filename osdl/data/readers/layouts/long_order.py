"""Testing the assumption that columns with no names are user, item, rating and time, in that order."""

import math
import re
from collections import Counter

import numpy as np

from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.layouts.long import OR_EVENTS, OR_WIDE, ROLES
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.options import ReadOptions

NAME_THE_COLUMNS = "Name the columns with --user-column, --item-column and --rating-column"
# Amazon's product codes, ISBNs, IMDb's titles, and ids that say what they are.
_ITEM_ID = re.compile(
    r"B0[0-9A-Z]{8}|\d{9}X|0\d{9}|97[89]\d{10}|tt\d{7,}|(?i:(i|item|movie|product|book|sku)[-_ ]?\d+)"
)
_USER_ID = re.compile(r"A[0-9A-Z]{11,}|[^@\s]+@[^@\s]+\.\w+|(?i:(u|ur|user|usr|customer|member)[-_ ]?\d+)")
_CHANCE = 1e-4  # below which a pattern is no accident


def checked_order(outline: Outline, columns: dict[str, int], options: ReadOptions) -> Outline:
    """Refuse if the rows speak against the usual order, and note it if they leave it in doubt."""
    other, certain = _other_order(outline, columns, options)
    doubt = _doubt(outline, columns, options)
    rows = outline.preview(columns)
    wide = may_be_wide(outline, list(columns.values()), options)
    if doubt and wide and not certain and other and other["item"] == columns["item"]:
        other = None
    if other and "time" in other and outline.holds_dates(other["item"]):
        other |= {"item": other["time"], "time": other["item"]}
    if other:
        reordered = " ".join(outline.option(role, column) for role, column in other.items())
        instead = f"If they are {outline.preview(other)}, pass {reordered}."
        if certain or doubt:
            raise outline.fault(
                f"with no names for the columns, the first rows would be {rows}, but "
                f"{doubt or 'another column looks more like the ratings'}. {instead} If they are right as they are, "
                "pass --layout long." + f" {OR_WIDE}." * wide + f" {OR_EVENTS}."
            )
    elif doubt:
        raise outline.fault(
            f"with no names for the columns, the first rows would be {rows}, but {doubt}. If they are right as they "
            f"are, pass --layout long. {OR_WIDE}. Otherwise: {NAME_THE_COLUMNS}, by position. {OR_EVENTS}."
        )
    if wide:
        instead = f"{instead} {OR_WIDE}." if other else f"{OR_WIDE}."
    elif not other:
        return outline
    return outline.noting(
        f"the columns have no names, and the first rows were read as {rows}. {instead} To confirm the reading, "
        "pass --layout long."
    )


def _repeats(outline: Outline, first: int, second: int) -> int:
    return len(outline.rows) - len({(row[first], row[second]) for row in outline.rows})


def _is_grouped(cells: list[str]) -> bool:
    """Whether equal cells stand together, as in a file that is sorted by them."""
    runs = 1 + sum(cells[row] != cells[row - 1] for row in range(1, len(cells)))
    return runs == len(set(cells))


def may_be_wide(outline: Outline, columns: list[int], options: ReadOptions) -> bool:
    """Whether the supposed item ids could as well be ratings, and nothing in the rows tells."""
    rows, parser = len(outline.rows), RatingParser(options)
    if len(columns) < 3 or rows < 2 or any(parser.is_text(cell) for x in columns[1:] for cell in outline.cells(x)):
        return False
    sizes = np.nan_to_num(np.abs(outline.numbers(columns, parser)))
    if not any(outline.cells(columns[2])):
        return False
    if outline.may_have_header and rows > 2 and len(set(outline.rows[0].cells)) == len(outline.rows[0].cells):
        sizes = sizes[1:]  # the first row may be a header of item ids
    top = sizes[:, 2].max() or sizes[:, 1].max() * (not any(outline.cells(columns[2])[1:]))
    top = max(5, 1.25 * top) if rows >= 20 else 10 if top <= (10 if rows > 2 else 5) else max(100, top)
    users, items = outline.cells(columns[0]), outline.cells(columns[1])
    if sizes[:, 1:].max() > top:
        return False
    if len(set(users)) == rows:
        return True
    if any(map(parser.is_text, users)) or sizes[:, 0].max() > top:
        return False
    # A wide table's first two columns would neither be sorted nor avoid every repeat.
    unrepeated = math.prod(1 - row / len(set(users)) / len(set(items)) for row in range(rows))
    chance = 1.0 if _repeats(outline, *columns[:2]) else unrepeated
    for cells in filter(_is_grouped, (users, items)):
        counts = Counter(cells).values()
        chance *= math.factorial(len(counts)) * math.prod(map(math.factorial, counts)) / math.factorial(rows)
    return chance > _CHANCE


def _other_order(outline: Outline, columns: dict[str, int], options: ReadOptions) -> tuple[dict[str, int] | None, bool]:
    """An order that fits the rows better, and whether they leave no doubt of that."""
    user, item, rows = columns["user"], columns["item"], len(outline.rows)
    counted = outline.cells(user) in ([str(row + first) for row in range(rows)] for first in (0, 1))
    if "time" in columns and counted and rows >= 5 and _repeats(outline, item, columns["rating"]) == 0:
        fourth = outline.numbers([columns["time"]], RatingParser(options))
        if len(set(outline.cells(item))) < rows and (np.abs(fourth) <= 100).all():  # after a column of row numbers
            return {"user": item, "item": columns["rating"], "rating": columns["time"]}, False
    if "rating" in columns and rows >= 2:
        values = dict(zip(columns, outline.numbers(list(columns.values()), RatingParser(options)).T, strict=True))
        third = values["rating"]
        large = bool((np.abs(third) > 10).any())
        for role in ("time", "item", "user"):
            own = values.get(role)
            if own is None or not (np.abs(own) <= 10).all():
                continue
            if role == "time":
                if rows >= 5 or (np.abs(third) > 1000).any():
                    timed = {"time": columns["rating"]} if (third > 1e6).all() else {}
                    return {"user": user, "item": item, "rating": columns["time"], **timed}, False
                continue
            if (third % 1 > 0).any():
                continue
            ids = [column for column in (user, item, columns["rating"]) if column != columns[role]]
            other = {**columns, **dict(zip(ROLES, [*ids, columns[role]], strict=True))}
            repeats = _repeats(outline, user, item)
            finer = len(set(outline.cells(columns["rating"]))) > 1.5 * len(set(own))
            if finer and repeats >= max(2, rows / 20) and _repeats(outline, *ids) <= repeats / 4:
                return other, True
            # Without repeats, it takes many rows for each user to show that a few small numbers are items.
            few_each = rows - len(set(outline.cells(ids[0]))) < 30
            worded = np.isnan(third).all() and all(outline.cells(columns["rating"]))
            if worded or (large and finer and rows >= 5 and few_each and not _is_grouped(outline.cells(columns[role]))):
                return other, bool(worded)
    if _swapped_by_shape(outline.cells(user), outline.cells(item)):
        return {**columns, "user": item, "item": user}, False
    return None, False


def _swapped_by_shape(first: list[str], second: list[str]) -> bool:
    def most(pattern: re.Pattern[str], cells: list[str]) -> bool:
        return sum(bool(pattern.fullmatch(cell)) for cell in cells) > len(cells) / 2

    return most(_ITEM_ID, first) + most(_USER_ID, second) > most(_ITEM_ID, second) + most(_USER_ID, first)


def _doubt(outline: Outline, columns: dict[str, int], options: ReadOptions) -> str | None:
    """Why the columns are unlikely to be in the usual order."""
    values = {role: [number(cell) for cell in outline.cells(column)] for role, column in columns.items()}
    users, items, ratings, times = (
        [value for value in values.get(role, []) if value is not None] for role in (*ROLES, "time")
    )
    if not (rows := len(outline.rows)):
        return None
    counted = outline.rows[0].filled == ["0", "1", "2", "3"][: max(3, len(columns))]
    if counted and options.header is None and outline.may_have_header and users.count(0) == 1 < rows:
        return "0, 1, 2 may be a header that pandas wrote (if so, pass --skip-rows 1)"
    if ratings and np.median(np.abs(ratings)) > 1000 and not options.scale:
        return f"the third holds numbers such as {max(ratings):.0f}"
    if any(value % 1 for value in items) and len(items) == rows and (len(users) == rows or max(items) <= 10):
        return "the second holds fractions, as ratings do"
    gaps = [sum(map(RatingParser(options).is_empty, outline.cells(x))) for x in columns.values()]
    if len(gaps) > 2 and items and gaps[1] == rows - len(items) > 1 and gaps[2]:
        return "the second has gaps, as ratings do"
    if len(times) >= 3 and set(times) - {0} == {5}:
        return "the fourth looks like the halves of ratings with a decimal comma, which need quotes"
    like_ratings = rows >= 5 and times and max(map(abs, times)) <= 100 and len(set(times)) < len(times)
    if like_ratings and (len(set(outline.cells(columns["user"]))) == rows or any(x % 1 for x in times)):
        return "the fourth looks like ratings"
    repeats = _repeats(outline, columns["user"], columns["item"])
    if len(users) == rows >= 8 and repeats >= max(2, rows / 8) and may_be_wide(outline, [*columns.values()], options):
        return "all of them look like ratings"
    return None
