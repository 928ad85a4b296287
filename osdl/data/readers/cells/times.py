"""Parsing a file's column of times, batch by batch, into Arrow timestamps in UTC."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.tables.times import TimeColumn, TimeForm
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import Report
from osdl.data.readers.table import shown

TIME = pa.timestamp("us")
# An unreadable time is an error if times are "required", and a null with a note if they are "optional".
Need = Literal["required", "optional", "ignored"]


def possible_date_orders(texts: pa.Array | pa.ChunkedArray) -> list[str]:
    """The orders, such as "dmy" and "mdy", in which all these dates can be read."""
    return list(TimeColumn().possible_orders(texts.to_pandas()))


def _moments(seconds: np.ndarray) -> pa.Array:
    untimed = np.isnan(seconds)
    return pa.array((np.where(untimed, 0, seconds) * 1e6).round().astype(np.int64), TIME, mask=untimed)


def time_cells(texts: pa.Array | pa.ChunkedArray) -> pd.Series:
    """The texts for a `TimeColumn`. Numbers alone, or ISO dates alone, are typed first, which is far quicker."""
    for kind in (pa.float64(), TIME, pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            texts[:100].cast(kind)  # Arrow is slow to fail
            return texts.cast(kind).to_pandas()
    return texts.to_pandas()


def first_time(options: ReadOptions) -> pa.Scalar:
    """The option `since` as a timestamp. It is written as a time in a table would be."""
    cells = time_cells(pa.array([options.since]))
    seconds, fault = TimeColumn("--since", TimeForm(order=options.date_order), lambda: [cells]).read(cells)
    if fault or np.isnan(seconds[0]):
        raise OsdlError(f"--since cannot be '{shown(options.since)}'. Write it as 2024-01-31 12:00, or as a number.")
    return _moments(seconds)[0]


class TimeParser:
    """Parses one table's times. `all_texts` reads the whole column, if a batch leaves the order of a date open."""

    def __init__(
        self,
        *,
        name: str,
        need: Need,
        date_order: str | None,
        all_texts: Callable[[], Iterable[pa.Array]],
        report: Report,
    ) -> None:
        self._column = TimeColumn(name, TimeForm(order=date_order), lambda: map(time_cells, all_texts()))
        self._need = need
        self._report = report
        self._noted = False

    @property
    def date_order(self) -> str | None:
        return self._column.form.order

    def parse(self, texts: pa.Array, place: Callable[[int], str]) -> pa.Array:
        if self._need == "ignored" or texts.null_count == len(texts):
            return pa.nulls(len(texts), TIME)
        seconds, fault = self._column.read(time_cells(texts))
        for note in self._column.notes:
            self._report.note(f"{place(0).rpartition(', ')[0]}: {note}", topic=note)
        if fault:
            mend = "Write times as 2024-01-31 12:00 or as numbers, or name another column with --time-column"
            if fault.orders:
                mend = "Write all dates in one order, and pass " if self._column.form.order else "Pass "
                mend += " or ".join(f"--date-order {order}" for order in fault.orders)
            self._fail(f"{place(fault.row)}: '{shown(texts[fault.row])}' {fault.reason}. {mend}.")
        return _moments(seconds)

    def _fail(self, message: str) -> None:
        if self._need == "required":
            raise OsdlError(message)
        if not self._noted:
            self._report.note(f"{message} Until then, such rows have no time.")
            self._noted = True
