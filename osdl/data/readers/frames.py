"""Ratings as DataFrames."""

import warnings
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from osdl.data.readers.options import ReadOptions
from osdl.data.readers.repeats import keep_latest
from osdl.data.readers.report import REPEATS, ReadWarning, Report
from osdl.data.readers.stream import RatingStream


def read_ratings(source: Any, *, times: bool | Literal["optional"] = False, **options: Any) -> pd.DataFrame:
    """Read ratings, in whatever form they were saved.

    Args:
        source: A path, a folder, an `s3://` address, or a list of them. Or a pandas or Polars frame, an Arrow
            table, a SciPy sparse matrix, or an array with NaN for "not rated".
        times: Whether to add the column `time`, in UTC, with NaT where a rating has no time. A time that
            cannot be read is an error or, with `"optional"`, NaT and a warning.
        **options: The fields of `ReadOptions`, such as `user_column="customer"` or `missing=[-1]`.

    Returns:
        A DataFrame with `user`, `item` and `rating`, and one row for each pair. Ids are text. Its
        `attrs["understood"]` has `sources` (each table's form, layout and columns), `dropped` (how many of what
        were left out) and `notes` (what was assumed). Each note is also raised as a `ReadWarning`.

    Raises:
        OsdlError: The source cannot be read, or could mean two things. The message names the option to pass.
    """
    chosen = ReadOptions.from_keywords(options)
    stream = RatingStream(
        source, chosen, times="optional" if times == "optional" else "required" if times else "ignored"
    )
    table = keep_latest(pa.concat_tables(stream.batches()), stream.report, chosen)
    if times is True and table["time"].null_count == len(table):
        stream.report.note("No rating has a time. If a column holds the times, name it with --time-column.")
    return _frame(table, stream.report, bool(times))


def read_pairs(source: Any, **options: Any) -> pd.DataFrame:
    """Read the users and items to predict for.

    Args:
        source: Whatever `read_ratings` takes. It needs no column of ratings.
        **options: The fields of `ReadOptions`.

    Returns:
        A DataFrame with `user`, `item` and `rating`, with every row in its order. A rating that is not given is NaN.
    """
    stream = RatingStream(source, ReadOptions.from_keywords(options), pairs=True, times="ignored")
    return _frame(pa.concat_tables(stream.batches()), stream.report)


def _frame(table: pa.Table, report: Report, times: bool = False) -> pd.DataFrame:
    repeats = [f"Dropped {report.dropped[REPEATS]:,} {REPEATS}."] if report.dropped[REPEATS] else []
    for message in [*repeats, *report.notes]:
        warnings.warn(message, ReadWarning, stacklevel=3)
    frame = table.select(["user", "item", "rating", *["time"] * times]).to_pandas()
    frame.attrs["understood"] = report.to_dict()
    return frame
