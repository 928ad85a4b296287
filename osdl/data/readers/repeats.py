"""Choosing among the ratings of a repeated user and item: the latest by timestamp, or else the last."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import REPEATS, Report
from osdl.data.readers.times import DAY_AND_MONTH, NUMBER, parse_dates, possible_date_orders

_ABSENT, _COUNT, _DATE, _UNREADABLE = range(4)
_USE_FILE_ORDER = "pass --time-column none to let the last row win"


def keep_latest(table: pa.Table, report: Report, options: ReadOptions) -> pa.Table:
    """The table with one row for each pair. Its rows must be in file order, at least within each user."""
    users, items = (table[name].combine_chunks().dictionary_encode() for name in ("user", "item"))
    pairs = users.indices.to_numpy().astype(np.int64) * len(items.dictionary) + items.indices.to_numpy()
    if np.diff(np.sort(pairs)).all():
        return table
    rows = np.flatnonzero(pd.Series(pairs).duplicated(keep=False))
    rivals = pd.DataFrame({"pair": pairs[rows], "rating": table["rating"].to_numpy()[rows]}, index=rows)
    # Timestamps are read only where they decide something, so that odd ones elsewhere do no harm.
    disputed = rivals.groupby("pair")["rating"].transform("nunique") > 1

    def place(row: int) -> str:
        return report.place(table["source"][row].as_py(), table["line"][row].as_py())

    # Of equal ratings, the one that is kept still gives the pair its time.
    agreed = rivals[~disputed]
    times = table["time"].take(agreed.index.to_numpy()).to_numpy().view(np.int64)  # with no time first
    winners = [
        _last_of_each(agreed.iloc[np.argsort(times, kind="stable")]),
        _latest(rivals[disputed], table["time_text"], options, place),
    ]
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
    texts = times.take(rivals.index.to_numpy()).combine_chunks()
    if texts.null_count == len(texts):
        return _last_of_each(rivals)
    orders = [options.date_order or "dmy"]
    if not options.date_order and pc.any(pc.match_substring_regex(texts, DAY_AND_MONTH)).as_py():
        orders = possible_date_orders(times)
    outcomes = []
    for order in orders:
        moments, kinds = _moments(texts, order)
        timed = rivals.assign(kind=kinds, moment=moments)
        by_pair = timed.groupby("pair")["kind"]
        untimed = by_pair.transform("min") == _ABSENT
        unclear = (timed["kind"] == _UNREADABLE) | (~untimed & (by_pair.transform("nunique") > 1))
        if unclear.any():
            row = int((timed["kind"] * unclear).idxmax())
            raise OsdlError(
                f"{place(row)}: this user rated this item more than once, and the time '{times[row]}' cannot "
                f"be compared with the others. Write times as 2024-01-31 12:00, or {_USE_FILE_ORDER}."
            )
        timed.loc[untimed, "moment"] = 0
        outcomes.append(_last_of_each(timed.sort_values("moment", kind="stable")))
    if len(differing := np.setdiff1d(outcomes[0], outcomes[-1])):
        row = int(differing[0])
        raise OsdlError(
            f"{place(row)}: this user rated this item more than once, and which rating is the latest depends "
            f"on whether '{times[row]}' starts with the day or the month. Pass --date-order dmy or mdy, "
            f"or {_USE_FILE_ORDER}."
        )
    return outcomes[0]


def _moments(texts: pa.Array, date_order: str) -> tuple[np.ndarray, np.ndarray]:
    """Each time's rank among times of its kind, and that kind."""
    codes, distinct = pd.factorize(texts.to_pandas())
    values = pd.Series(distinct, dtype=object)
    ranks, kinds = np.zeros(len(values) + 1), np.full(len(values) + 1, _UNREADABLE)
    kinds[-1] = _ABSENT  # where the code -1 points
    is_count = values.str.fullmatch(NUMBER).astype(bool)
    counts = pd.to_numeric(values[is_count].str.replace(",", "."), errors="coerce").dropna()
    dates = parse_dates(values[~is_count], date_order)
    for kind, found in ((_COUNT, counts), (_DATE, dates)):
        kinds[found.index], ranks[found.index] = kind, found.rank(method="dense")
    return ranks[codes], kinds[codes]
