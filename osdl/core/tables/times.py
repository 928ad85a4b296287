"""Parsing a column of times, from a file or a frame, into seconds since 1970 in UTC.

The format is inferred once for the whole column, so every date such as 01/02/2024 is read in the same order.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.dates import DAY, FIELDS, Fields, fields_of, midnights, seconds_in_order
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.spreadsheets import EMPTY_CELLS

CLOCK_FROM = 1e8  # seconds, in 1973. Smaller numbers only count up.
_LATEST = 2e11  # seconds, near the year 8000
_SPREADSHEET_DAY_OF_1970 = 25_569
_YEAR_ONE = -62_135_596_800  # seconds. Go and .NET write its first moment for "no time".
# What MySQL, Excel and PostgreSQL write for "no time".
_ZERO_DATE = re.compile(r"(00[-/.0]{6,}|1900-01-00|0?0[/.]0?1[/.]1900|0?1/0?0/1900|-?infinity)([ T].*)?")
_SAMPLE = 1000
_CHUNK = 500_000
_UNITS = {"nanoseconds": 1e9, "microseconds": 1e6, "milliseconds": 1e3}  # in a second
_ORDER_NAMES = {"dmy": "the day", "mdy": "the month", "ymd": "the year"}


@dataclass(frozen=True)
class TimeForm:
    """The inferred format of a column of times, kept so that later rows are read alike. None means not yet known.

    Attributes:
        numbers: "counts" (since 1970, or only counting up), "days" (a spreadsheet's), "year first" (20240131),
            "year last" (31012024), or one of `_UNITS` for counts whose sizes cannot tell their units.
        order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
    """

    numbers: str | None = None
    order: str | None = None


@dataclass(frozen=True)
class TimeFault:
    """A cell that could not be parsed. In a message, `reason` follows the cell's text."""

    row: int
    reason: str
    orders: tuple[str, ...] = ()  # in which it could be read


def _year_first(numbers: np.ndarray) -> np.ndarray:
    """Seconds, of numbers such as 20240131, which may go on with the hour, the minute and the second."""
    digits = numbers * np.select([numbers < 1e8, numbers < 1e10, numbers < 1e12], [1e6, 1e4, 1e2], 1)
    year, (month, day, hour, minute, second) = digits // 1e10, (digits // 10.0**x % 100 for x in (8, 6, 4, 2, 0))
    valid = (year >= 1900) & (year < 2100) & (hour < 24) & (minute < 60) & (second < 60) & (numbers % 1 == 0)
    return np.where(valid, midnights(year, month, day) + 3600 * hour + 60 * minute + second, np.nan)


def _year_last(numbers: np.ndarray) -> Fields:
    """The fields of numbers such as 31012024."""
    first, second, year = numbers // 1e6, numbers // 1e4 % 100, numbers % 1e4
    low, high = np.minimum(first, second), np.maximum(first, second)
    valid = (year >= 1900) & (year < 2100) & (year % 1 == 0) & (low >= 1) & (low <= 12) & (high <= 31)
    found = {"first": first, "second": second, "year": year, "clock": 0 * year}
    return {name: np.where(valid, values, np.nan) for name, values in found.items()}


def _form_of_numbers(numbers: np.ndarray, title: str) -> str:
    sample = np.unique(numbers[:: len(numbers) // _SAMPLE + 1])
    if np.isfinite(_year_first(sample)).mean() > 0.5:
        return "year first"
    if np.isfinite(_year_last(sample)["year"]).mean() > 0.5:
        return "year last"
    for unit, in_a_second in _UNITS.items():
        # At 1e8 s a number passes from one unit to the next, so numbers near there would lose their order.
        near = np.count_nonzero((sample > 0.3 * CLOCK_FROM * in_a_second) & (sample < 3 * CLOCK_FROM * in_a_second))
        if near > max(1, len(sample) / 100):
            return unit
    dated = re.search("dat[eu]|fecha", title, re.IGNORECASE) or (sample % 1).any()
    return "days" if dated and numbers.min() >= 30_000 and numbers.max() < 60_000 else "counts"


def _seconds_of_numbers(numbers: np.ndarray, form: str | None) -> np.ndarray:
    if form == "year first":
        return _year_first(numbers)
    if form == "year last":
        return np.full(len(numbers), np.nan)
    if form == "days":
        numbers = np.where(numbers < 1e5, ((numbers - _SPREADSHEET_DAY_OF_1970) * DAY).round(), numbers)
    # Seconds, milliseconds, microseconds and nanoseconds are told apart by their size.
    size = np.abs(numbers)
    if form in _UNITS:
        numbers = numbers / _UNITS[form]
    elif (size >= 1e11).any():
        numbers = numbers / np.select([size < 1e11, size < 1e14, size < 1e17], [1, 1e3, 1e6], 1e9)
    return np.where(np.abs(numbers) < _LATEST, numbers, np.nan)


def _distinct_texts(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's index among the distinct texts, or -1 if it is empty."""
    try:
        codes, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # lists or mappings
        codes, distinct = pd.factorize(cells.map(str))
    texts = [str(each).strip() for each in distinct.tolist()]
    texts = ["0001-01-01" if _ZERO_DATE.fullmatch(text) else text for text in texts]
    if not (empty := set(EMPTY_CELLS)).isdisjoint(texts):
        codes[np.isin(codes, [code for code, text in enumerate(texts) if text in empty])] = -1
    return codes, texts


class TimeColumn:
    """Reads one column of times, whole or part by part.

    Args:
        title: The column's name. Under one such as "date", 45322 is a spreadsheet's day.
        form: What is known of the column already.
        whole: Gives all the column's parts again, if those so far leave the order of day and month open.
    """

    def __init__(
        self, title: str = "", form: TimeForm | None = None, whole: Callable[[], Iterable[pd.Series]] = tuple
    ) -> None:
        self.form = form or TimeForm()
        self.notes: list[str] = []  # on the cells that were read last
        self._title = title
        self._whole = whole
        self._open_orders: tuple[str, ...] = ()

    def read(self, cells: pd.Series) -> tuple[np.ndarray, TimeFault | None]:
        """The cells' seconds, with NaN for those that are empty or cannot be read, and the first of the latter."""
        seconds, fault = self._read(cells)
        self.notes = []
        if (zero_dates := seconds < _YEAR_ONE + DAY).any():
            seconds = np.where(zero_dates, np.nan, seconds)
            self.notes.append("zero dates, such as 0000-00-00 or 0001-01-01, were read as no time.")
        first = seconds[:_SAMPLE][np.abs(seconds[:_SAMPLE]) >= CLOCK_FROM]
        if self.form.numbers == "counts" and len(first) >= 10 and not (first % 1e4).any() and np.ptp(first % DAY):
            self.notes.append(
                "the times seem to have been rounded, as a spreadsheet does when it writes 1.7E+12, so their order "
                "is partly lost. Export them again with all their digits."
            )
        return seconds, fault

    def _read(self, cells: pd.Series) -> tuple[np.ndarray, TimeFault | None]:
        if cells.dtype.kind == "M":
            plain = isinstance(cells.dtype, np.dtype)
            moments = cells if plain else pd.to_datetime(pd.DatetimeIndex(cells), utc=True).tz_convert(None)
            return (np.asarray(moments, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"), None
        if cells.dtype.kind == "m":
            return cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), None
        if cells.dtype.kind in "iuf":
            numbers = cells.to_numpy(np.float64, na_value=np.nan)
            self._settle_numbers(numbers)
            if self.form.numbers in ("counts", "days", *_UNITS, None):
                seconds = _seconds_of_numbers(numbers, self.form.numbers)
                return seconds, self._fault(cells, np.isnan(seconds) & ~np.isnan(numbers))
        codes, texts = _distinct_texts(cells)
        parts = [self._seconds(fields, texts) for fields in self._fields(texts)]
        seconds = np.concatenate([*parts, [np.nan]])[codes]
        return seconds, self._fault(cells, np.isnan(seconds) & (codes >= 0))

    def possible_orders(self, cells: pd.Series) -> tuple[str, ...]:
        """The orders of day and month that these cells allow."""
        return self._orders(_distinct_texts(cells)[1])

    def _settle_numbers(self, numbers: np.ndarray) -> None:
        if self.form.numbers is None and len(numbers := numbers[np.abs(numbers) < 1e30]):
            self.form = replace(self.form, numbers=_form_of_numbers(numbers, self._title))

    def _fields(self, texts: list[str]) -> Iterator[Fields]:
        for start in range(0, len(texts), _CHUNK):
            fields = fields_of(texts[start : start + _CHUNK])
            fields["number"][np.abs(fields["number"]) > 1e30] = np.nan
            self._settle_numbers(fields["number"])
            if self.form.numbers == "year last":
                fields |= {name: np.fmax(fields[name], each) for name, each in _year_last(fields["number"]).items()}
            yield fields

    def _seconds(self, fields: Fields, texts: list[str]) -> np.ndarray:
        if not (self.form.order or self._open_orders or np.isnan(fields["first"] + fields["year"]).all()):
            orders = self._orders(texts)
            self.form = replace(self.form, order=None if orders[1:] else orders[0])
            self._open_orders = orders if orders[1:] else ()
        seconds, *others = (seconds_in_order(fields, x) for x in self._open_orders or [self.form.order or "dmy"])
        for other in others:
            seconds[seconds != other] = np.nan
        if np.isnan(fields["number"]).all():
            return seconds
        return np.fmax(seconds, _seconds_of_numbers(fields["number"], self.form.numbers))

    def _orders(self, texts: list[str]) -> tuple[str, ...]:
        dotted, further = True, (_distinct_texts(cells)[1] for cells in self._whole())
        for fields in chain.from_iterable(map(self._fields, chain([texts], further))):
            dates = {name: fields[name][~np.isnan(fields["first"])] for name in FIELDS}
            fits = {order: np.isfinite(seconds_in_order(dates, order)) for order in _ORDER_NAMES}
            needed = tuple(x for x, y in (("dmy", "mdy"), ("mdy", "dmy")) if (fits[x] & ~fits[y]).any())
            # In 24/01/31, the last number changes more often than years do.
            if fits["ymd"].all() and len(np.unique(dates["year"])) > max(4, len(np.unique(dates["first"]))):
                return (*(needed or ("dmy", "mdy")), "ymd")
            if needed:
                return needed
            dotted &= bool((dates["dotted"] == 1).all())
        return ("dmy",) if dotted else ("dmy", "mdy")

    def _fault(self, cells: pd.Series, unread: np.ndarray) -> TimeFault | None:
        if not unread.any():
            return None
        row = int(unread.argmax())
        fields = next(self._fields([str(cells.iloc[row]).strip()]))
        if not (fitting := tuple(x for x in _ORDER_NAMES if np.isfinite(seconds_in_order(fields, x)[0]))):
            return TimeFault(row, "cannot be read as a time")
        if self.form.order:
            return TimeFault(
                row, f"cannot start with {_ORDER_NAMES[self.form.order]}, as the column's dates are taken to", fitting
            )
        starts = " or ".join(_ORDER_NAMES[order] for order in self._open_orders)
        return TimeFault(row, f"is in a column whose dates may start with {starts}", self._open_orders)


def seconds_and_form(column: pd.Series, name: str, form: TimeForm | None = None) -> tuple[np.ndarray, TimeForm]:
    """`seconds_of` a column, and the form in which to read later rows of the same source."""
    reader = TimeColumn(str(column.attrs.get("columns", {}).get("time", column.name)), form)
    seconds, fault = reader.read(column)
    if fault:
        mend = "Write times as 2024-01-31 12:00 or as numbers"
        if fault.orders:
            example = "/".join(f"%{letter}" for letter in fault.orders[0].replace("y", "Y"))
            mend = f"Convert the column first, as with pd.to_datetime(column, format='{example}')"
        raise OsdlError(
            f"Row {fault.row} of {name}: the time {str(column.iloc[fault.row])[:60]!r} {fault.reason}. {mend}, "
            "or pass time_column='none' to ignore times."
        )
    # The reader of files has noted its frames' stray times already.
    if "sources" not in column.attrs.get("understood", {}) and stray_times(seconds).any():
        reader.notes.append(f"{DayCounts(seconds).stray_note()} Correct such times, or take their rows out.")
    for note in reader.notes:
        warn(f"In {name}, {note}", ReadWarning)
    return seconds, reader.form


def seconds_of(column: pd.Series, name: str) -> np.ndarray:
    """A column's times as float64 seconds since 1970 in UTC, with NaN where a cell is empty.

    Numbers that only count up, such as 1, 2, 3, come back as they are. `name` is what messages call the table.
    """
    return seconds_and_form(column, name)[0]


def has_clock(seconds: np.ndarray) -> bool:
    """Whether most of these are real timestamps, rather than counters such as 1, 2, 3 that give only an order."""
    dates = np.count_nonzero(seconds >= CLOCK_FROM) + np.count_nonzero(seconds <= -CLOCK_FROM)
    return bool(2 * dates > np.count_nonzero(~np.isnan(seconds)))


class DayCounts:
    """How many times fall on each day. It finds stray times, such as one row dated 2099, in bounded memory."""

    def __init__(self, seconds: np.ndarray | None = None) -> None:
        self._counts = pd.Series(dtype=float)
        if seconds is not None:
            self.add(seconds)

    def add(self, seconds: np.ndarray) -> None:
        self._counts = self._counts.add(pd.Series(np.floor(seconds / DAY)).value_counts(), fill_value=0).sort_index()

    def usual_range(self) -> tuple[float, float]:
        """The first and the last day, counted from 1970, of the times that are not stray.

        A time is stray if it lies beyond a gap that is longer than the span of the times within, and longer than ten
        years. Two years are enough if the gap sets apart at most 1% of the times.
        """
        days, counts = self._counts.index.to_numpy(), self._counts.to_numpy()
        if counts.sum() < 10:
            return -np.inf, np.inf
        shares = np.cumsum(counts) / counts.sum()
        low, middle, high = days[np.searchsorted(shares, [0.25, 0.5, 0.75])]
        if abs(middle) * DAY < CLOCK_FROM:  # numbers that only count up
            return -np.inf, np.inf
        before, after, share_before = days[:-1], days[1:], shares[:-1]
        is_long = after - before > 365 * np.where(np.minimum(share_before, 1 - share_before) <= 0.01, 2, 10)
        early = is_long & (after <= low) & (after - before > high - after)
        late = is_long & (before >= high) & (after - before > before - low)
        return after[early].max(initial=days[0]), before[late].min(initial=days[-1])

    def stray_note(self) -> str | None:
        """A sentence on the stray times. None if there are none."""
        first, last = self.usual_range()
        strays = self._counts[(self._counts.index < first) | (self._counts.index > last)]
        if strays.empty:
            return None
        example, start, end = (np.datetime64(int(day), "D") for day in (strays.idxmax(), first, last))
        return (
            f"{strays.sum():,.0f} of the {self._counts.sum():,.0f} times, such as {example}, "
            f"{'lies' if strays.sum() == 1 else 'lie'} far from the others, which run from {start} to {end}."
        )


def stray_times(seconds: np.ndarray) -> np.ndarray:
    """Which times lie years away from the bulk, such as a row dated 2099 or 1970. NaN is never stray.

    Args:
        seconds: Times since 1970, as `seconds_of` gives them.
    """
    span = np.fmax.reduce(seconds, initial=-np.inf) - np.fmin.reduce(seconds, initial=np.inf)
    if len(seconds) < 10 or not span > 365 * DAY:  # a quick answer for most histories
        return np.zeros(len(seconds), bool)
    first, last = DayCounts(seconds).usual_range()
    return (seconds < first * DAY) | (seconds >= (last + 1) * DAY)


def are_counted_from_one_start(firsts: np.ndarray) -> bool:
    """Whether times count each user's events from one start, such as 1. `firsts` has each user's first time."""
    return bool(np.mean(firsts <= np.quantile(firsts, 0.01)) > 0.5)
