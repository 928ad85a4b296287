"""Dropping repeated ratings of one user and item: the latest by time is kept, or else the last in the file."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.tables.column_names import TIME_OF_AN_EVENT, key
from osdl.core.tables.dates import fields_of, seconds_in_order
from osdl.core.tables.times import CLOCK_FROM, TimeColumn, TimeForm
from osdl.data.readers.cells.times import possible_date_orders, time_cells
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import REPEATS, Report

_ABSENT, _COUNT, _DATE, _UNREADABLE = range(4)
_USE_FILE_ORDER = "pass --time-column none to let the last row win"


def pair_codes(table: pa.Table) -> np.ndarray:
    """An integer for each row, which is equal for rows with the same user and item."""
    users, items = (table[name].combine_chunks().dictionary_encode() for name in ("user", "item"))
    return users.indices.to_numpy().astype(np.int64) * len(items.dictionary) + items.indices.to_numpy()


def keep_latest(table: pa.Table, report: Report, options: ReadOptions) -> pa.Table:
    """The table with only the latest rating of each user and item. Each user's rows must be in file order."""
    pairs = pair_codes(table)
    if np.diff(np.sort(pairs)).all():
        return table
    rows = np.flatnonzero(pd.Series(pairs).duplicated(keep=False))
    rivals = pd.DataFrame({"pair": pairs[rows], "rating": table["rating"].to_numpy()[rows]}, index=rows)
    # Timestamps are read only where they decide something, so that odd ones elsewhere do no harm.
    disputed = rivals.groupby("pair")["rating"].transform("nunique") > 1
    # Of equal ratings, the one that is kept still gives the pair its time.
    agreed = rivals[~disputed]
    times = table["time"].take(agreed.index.to_numpy()).to_numpy().view(np.int64)  # with no time first
    winners = [_last_of_each(agreed.iloc[np.argsort(times, kind="stable")])]
    try:
        winners.append(_latest(rivals[disputed], table["time_text"], options, partial(report.place_in, table)))
    except OsdlError as error:
        # A column such as order_date may not be the time of the rating at all, so it stops nothing.
        names = [key(source.columns.get("time", "")) for source in report.sources]
        if options.time_column or not any(re.fullmatch(TIME_OF_AN_EVENT, name) for name in names):
            raise
        report.note(f"{error} Until then, the last row wins.", topic="times of repeats")
        winners.append(_last_of_each(rivals[disputed]))
    keep = np.ones(len(table), bool)
    keep[rows] = False
    keep[np.concatenate(winners)] = True
    report.dropped[REPEATS] += int((~keep).sum())
    return table.filter(keep)


def _last_of_each(rivals: pd.DataFrame) -> np.ndarray:
    return rivals.drop_duplicates("pair", keep="last").index.to_numpy()


def _latest(
    rivals: pd.DataFrame, times: pa.ChunkedArray, options: ReadOptions, place: Callable[[int], str]
) -> np.ndarray:
    """The index of the latest row of each pair in `rivals`. It raises if the times cannot tell which that is."""
    texts = times.take(rivals.index.to_numpy()).combine_chunks()
    if texts.null_count == len(texts):
        return _last_of_each(rivals)
    cells = time_cells(texts)
    orders = [options.date_order] if options.date_order else ["dmy", "mdy"]
    readings = [_moments(cells, order) for order in orders]
    if not np.array_equal(readings[0][0], readings[-1][0], equal_nan=True):
        readings = [_moments(cells, order) for order in possible_date_orders(times)]
    exact = np.zeros(len(texts), np.int64)  # nanoseconds, which are too fine for a float
    with suppress(pa.ArrowInvalid):
        exact = texts.cast(pa.int64()).fill_null(0).to_numpy()
    outcomes, mixed = [], cells.dtype.kind not in "fM"  # numbers alone can always be compared
    for moments, kinds in readings:
        timed = rivals.assign(kind=kinds, moment=moments, exact=exact)
        by_pair = timed.groupby("pair")["kind"]
        untimed = by_pair.transform("min") == _ABSENT
        unclear = (timed["kind"] == _UNREADABLE) | (~untimed & (by_pair.transform("nunique") > 1) & mixed)
        if unclear.any():
            row = int((timed["kind"] * unclear).idxmax())
            raise OsdlError(
                f"{place(row)}: this user rated this item more than once, and the time '{times[row]}' cannot "
                f"be compared with the others. Write times as 2024-01-31 12:00, or {_USE_FILE_ORDER}."
            )
        timed.loc[untimed, ["moment", "exact"]] = 0
        outcomes.append(_last_of_each(timed.sort_values(["moment", "exact"], kind="stable")))
    if len(differing := np.setdiff1d(outcomes[0], outcomes[-1])):
        row = int(differing[0])
        raise OsdlError(
            f"{place(row)}: this user rated this item more than once, and which rating is the latest depends "
            f"on whether '{times[row]}' starts with the day or the month. Pass --date-order dmy or mdy, "
            f"or {_USE_FILE_ORDER}."
        )
    return outcomes[0]


def _moments(cells: pd.Series, date_order: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's seconds, and whether it is absent, a count, a date or unreadable. Only like cells compare."""
    seconds, given = TimeColumn(form=TimeForm(order=date_order)).read(cells)[0], cells.notna().to_numpy()
    if len(rest := np.flatnonzero(np.isnan(seconds) & given)):
        # "10:30" and "5 May" are no moments, but they do have an order.
        fields = fields_of(list(map(str, cells.iloc[rest])))
        fields |= {name: np.nan_to_num(fields[name], nan=value) for name, value in (("year", 1972), ("month", 1))}
        seconds[rest] = np.fmax(seconds_in_order(fields, date_order), fields["number"])
    kinds = [~given, np.isnan(seconds), np.abs(seconds) < CLOCK_FROM]
    return seconds, np.select(kinds, [_ABSENT, _UNREADABLE, _COUNT], _DATE)
