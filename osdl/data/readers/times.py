"""Times as they were written, to moments in UTC."""

import re
import warnings
from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.data.readers.report import Report
from osdl.data.readers.table import shown

TIME = pa.timestamp("us")
DAY_AND_MONTH = r"^(?P<first>\d{1,2})(?P<mark>[./-])(?P<second>\d{1,2})[./-]\d{2}"
NUMBER = re.compile(r"-?\d+([.,]\d*)?([eE][-+]?\d+)?")
# What becomes of a time that cannot be read: an error, or a null and a note. Or no time is read at all.
Need = Literal["required", "optional", "ignored"]

_NO_TIME = np.datetime64("NaT", "us")
_PACKED_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d([0-5]\d)?)?$"
_SERIAL_DATE = r"^[345]\d{4}([.,]\d+)?$"
_SERIAL_OF_1970 = 25_569
_HAS_A_YEAR = r"\d{4}|\d[-./ ]\w+[-./ ,]+\d\d"  # pandas would put "10:30" and "May" in the present year


def possible_date_orders(texts: pa.Array | pa.ChunkedArray) -> list[str]:
    """Whether dates such as 01/02/2024 start with the day or the month, as far as these show it."""
    parts = pc.extract_regex(pc.unique(texts), DAY_AND_MONTH).drop_null()
    first, second = (pc.max(parts.field(name).cast(pa.int8())).as_py() or 0 for name in ("first", "second"))
    if (first > 12) != (second > 12):
        return ["dmy" if first > 12 else "mdy"]
    return ["dmy"] if pc.all(pc.equal(parts.field("mark"), ".")).as_py() else ["dmy", "mdy"]


def parse_dates(texts: pd.Series, date_order: str) -> pd.Series:
    """Those of the texts that are dates, under their own index."""
    found = [pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").dropna()]
    spelled = texts.drop(found[0].index)
    ambiguous = spelled.str.match(DAY_AND_MONTH).astype(bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of a date that fits only the other order
        for part, day_first in ((spelled[ambiguous], date_order == "dmy"), (spelled[~ambiguous], False)):
            found.append(pd.to_datetime(part, format="mixed", dayfirst=day_first, utc=True, errors="coerce").dropna())
    return pd.concat([each for each in found if len(each)] or found[:1])


def _since_1970(counts: np.ndarray) -> np.ndarray:
    """Seconds, milliseconds, microseconds or nanoseconds, which are told apart by their size."""
    size = np.abs(counts)
    micros = counts * np.select([size < 1e11, size < 1e14, size < 1e17], [1e6, 1e3, 1], 1e-3)
    valid = np.abs(micros) < 2e17  # up to the year 8000, and not NaN
    return np.where(valid, np.where(valid, micros, 0).round().astype(np.int64).view(_NO_TIME.dtype), _NO_TIME)


class TimeParser:
    """Reads one table's times, batch by batch. `all_texts` goes through them again, if the first leave a doubt."""

    def __init__(
        self,
        *,
        name: str,
        need: Need,
        date_order: str | None,
        all_texts: Callable[[], Iterable[pa.Array]],
        report: Report,
    ) -> None:
        self._need = need
        self._named_a_date = bool(re.search("dat[eu]|fecha", name, re.IGNORECASE))
        self._orders = [date_order] if date_order else None
        self._all_texts = all_texts
        self._report = report
        self._packed: bool | None = None  # whether numbers are dates such as 20240131
        self._serial = False  # or the days since 1900 of a spreadsheet
        self._noted = False

    def parse(self, texts: pa.Array, place: Callable[[int], str]) -> pa.Array:
        if self._need == "ignored" or texts.null_count == len(texts):
            return pa.nulls(len(texts), TIME)
        if self._packed is None:
            self._packed = pc.all(pc.match_substring_regex(texts, _PACKED_DATE)).as_py()
            self._serial = self._named_a_date and pc.all(pc.match_substring_regex(texts, _SERIAL_DATE)).as_py()
        times = self._of_one_form(texts)
        if times is None:
            times = self._of_any_form(texts, place)
        unread = np.isnat(times) & texts.is_valid().to_numpy(zero_copy_only=False)
        if unread.any():
            row = int(unread.argmax())
            self._fail(
                f"{place(row)}: '{shown(texts[row])}' cannot be read as a time. Write times as 2024-01-31 12:00 "
                "or as numbers, or name another column with --time-column."
            )
        return pa.array(times, TIME, from_pandas=True)

    def _of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        return _since_1970(((numbers - _SERIAL_OF_1970) * 86_400).round() if self._serial else numbers)

    def _of_one_form(self, texts: pa.Array) -> np.ndarray | None:
        """The quick way, for numbers alone or ISO dates alone."""
        for kind in () if self._packed else (pa.float64(), TIME, pa.timestamp("us", "UTC")):
            try:
                texts[:100].cast(kind)  # Arrow is slow to fail
                values = texts.cast(kind)
            except pa.ArrowInvalid:
                continue
            if kind == pa.float64():
                return self._of_numbers(values.to_numpy(zero_copy_only=False))
            return values.cast(TIME).to_numpy(zero_copy_only=False)
        return None

    def _of_any_form(self, texts: pa.Array, place: Callable[[int], str]) -> np.ndarray:
        codes, distinct = pd.factorize(texts.to_pandas())
        values = pd.Series(distinct, dtype=object)
        times = np.full(len(values) + 1, _NO_TIME)  # the last is where the code -1 points
        numbers = values[values.str.fullmatch(NUMBER).astype(bool)]
        dates = values.drop(numbers.index)
        if self._packed:
            packed = pd.to_datetime(numbers.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce")
            times[numbers.index] = packed.to_numpy(_NO_TIME.dtype)
        else:
            times[numbers.index] = self._of_numbers(numbers.str.replace(",", ".").to_numpy(float))
        dates = dates[dates.str.contains(_HAS_A_YEAR).astype(bool)]
        either_way = dates.str.match(DAY_AND_MONTH).astype(bool)
        if either_way.any() and len(self._date_orders(texts)) > 1:
            row = int(np.argmax(codes == either_way.idxmax()))
            self._fail(
                f"{place(row)}: the date '{shown(texts[row])}' may start with the day or the month. "
                "Pass --date-order dmy or --date-order mdy."
            )
            dates = dates[~either_way]
        found = parse_dates(dates, (self._orders or ["dmy"])[0])
        times[found.index] = found.dt.tz_localize(None).to_numpy(_NO_TIME.dtype)
        return times[codes]

    def _date_orders(self, texts: pa.Array) -> list[str]:
        if self._orders is None:
            self._orders = possible_date_orders(texts)
            if len(self._orders) > 1:
                settled = (orders for each in self._all_texts() if len(orders := possible_date_orders(each)) == 1)
                self._orders = next(settled, self._orders)
        return self._orders

    def _fail(self, message: str) -> None:
        if self._need == "required":
            raise OsdlError(message)
        if not self._noted:
            self._report.note(f"{message} Until then, such ratings have no time, which only a split by time needs.")
            self._noted = True
