"""Ratings as DataFrames."""

import warnings
from typing import Any

import pandas as pd
import pyarrow as pa

from osdl.data.readers.options import ReadOptions
from osdl.data.readers.repeats import keep_latest
from osdl.data.readers.report import REPEATS, ReadWarning, Report
from osdl.data.readers.stream import RatingStream


def read_ratings(source: Any, **options: Any) -> pd.DataFrame:
    """A DataFrame with user, item and rating, and one row for each pair. Ids are text.

    `source` is a path, a list of paths, a folder, a DataFrame, an Arrow table, a SciPy sparse matrix or
    a NaN-filled array. The options are the fields of ReadOptions. The result's `attrs["understood"]`
    tells how the source was read, and what was dropped.
    """
    chosen = ReadOptions.from_keywords(options)
    stream = RatingStream(source, chosen)
    table = keep_latest(pa.concat_tables(stream.batches()), stream.report, chosen)
    return _frame(table, stream.report)


def read_pairs(source: Any, **options: Any) -> pd.DataFrame:
    """Every row of a table of users and items, in file order. A rating that is not given is NaN."""
    stream = RatingStream(source, ReadOptions.from_keywords(options), pairs=True)
    return _frame(pa.concat_tables(stream.batches()), stream.report)


def _frame(table: pa.Table, report: Report) -> pd.DataFrame:
    repeats = [f"Dropped {report.dropped[REPEATS]:,} {REPEATS}."] if report.dropped[REPEATS] else []
    for message in [*repeats, *report.notes]:
        warnings.warn(message, ReadWarning, stacklevel=3)
    frame = table.select(["user", "item", "rating"]).to_pandas()
    frame.attrs["understood"] = report.to_dict()
    return frame
