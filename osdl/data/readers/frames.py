"""Ratings and logs as DataFrames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from osdl.core.checks import warn
from osdl.core.tables.feedback import EVENTS, RATINGS, is_detail
from osdl.data.readers.cells.kinds import with_kinds_weighed
from osdl.data.readers.cells.repeats import keep_latest
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import ERASED, NO_ITEM, NO_SESSION, NO_USER, REPEATS, ReadWarning, Report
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
    return _frame(table, stream.report, ["rating", *["time"] * bool(times)])


def read_pairs(source: Any, **options: Any) -> pd.DataFrame:
    """Read the users and items to predict for.

    Args:
        source: Whatever `read_ratings` takes. It needs no column of ratings.
        **options: The fields of `ReadOptions`.

    Returns:
        A DataFrame with `user`, `item` and `rating`, with every row in its order. A rating that is not given is NaN.
    """
    stream = RatingStream(source, ReadOptions.from_keywords(options), pairs=True, times="ignored")
    return _frame(pa.concat_tables(stream.batches()), stream.report, ["rating"])


def read_events(source: Any, **options: Any) -> pd.DataFrame:
    """Read a log: a table with a row for each thing that a user did with an item, such as a click or a purchase.

    Args:
        source: A path, a folder, an `s3://` address, a frame, or a list of them, in any form that `read_ratings`
            takes for a long table.
        **options: The fields of `ReadOptions`, such as `item_column="StockCode"` or `weight_column="Quantity"`.

    Returns:
        A DataFrame with `user` and `item`, and with `time` (in UTC), `weight` and `event` where the source has
        them. Repeated pairs are kept, in the order of the source, and rows with no user or no item are dropped.
        With `event_weights`, each kind's weight is multiplied into `weight`, and `event` is left out.
        `session_column`, `event_id_column` and `context_columns` add the text columns `session`, `event_id` and
        `context.NAME`, and a row with a session may then have no user. `attrs["understood"]` is as for
        `read_ratings`. Shards always keep `event`, and `attrs["understood"]` then has any `event_weights` that are
        multiplied into `weight` already.

    Raises:
        OsdlError: The source cannot be read, or could mean two things. The message names the option to pass.
    """
    chosen = ReadOptions.from_keywords(options)
    stream = RatingStream(source, replace(chosen, feedback=EVENTS), logs=True)
    return _log(stream, chosen.event_weights)


def read_feedback(sources: Any, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """Ratings with any `time`, or a log with its `event_weights` not yet applied, and which of the two it is."""
    return read_stream(RatingStream(sources, options, logs=True), options)


def read_stream(stream: RatingStream, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    if stream.feedback == EVENTS:
        return _log(stream), EVENTS
    table = keep_latest(pa.concat_tables(stream.batches()), stream.report, options)
    return _frame(table, stream.report, ["rating", *["time"] * (table["time"].null_count < len(table))]), RATINGS


def _log(stream: RatingStream, event_weights: dict[str, float] | None = None) -> pd.DataFrame:
    batches = with_kinds_weighed(stream.batches(), event_weights, stream.report) if event_weights else stream.batches()
    kept = (batch.drop_columns(["time_text", "line", "source"]) for batch in batches)
    table = pa.concat_tables(kept, promote_options="default").rename_columns({"rating": "weight"})
    roles, understood = log_form(stream.report, table.column_names, event_weights)
    frame = _frame(table, stream.report, roles)
    frame.attrs["understood"] = understood
    return frame


def log_form(
    report: Report, columns: Sequence[str], event_weights: dict[str, float] | None = None
) -> tuple[list[str], dict[str, Any]]:
    """The columns of a log's frame after user and item, and its `understood`. `columns` are those of its batches."""
    sources = report.sources
    found = {role for source in sources for role in source.columns}
    if event_weights:
        found.add("weight")
    # Weighted kinds are left out, lest they be weighted twice. One folder of shards records its weights instead.
    if (event_weights or any(each.event_weights for each in sources)) and [x.form for x in sources] != ["shards"]:
        found.discard("event")
    roles = [role for role in ("time", "weight", "event") if role in found]
    understood = report.to_dict() | {"feedback": EVENTS}
    if "event" in found and (weights := event_weights or sources[0].event_weights):
        understood["event_weights"] = weights
    return [*roles, *filter(is_detail, columns)], understood


def warn_of_reading(report: Report) -> None:
    worth_a_warning = (REPEATS, NO_USER, NO_SESSION, NO_ITEM, ERASED)
    lost = [f"Dropped {count:,} {what}." for what in worth_a_warning if (count := report.dropped[what])]
    for message in [*lost, *report.notes]:
        warn(message, ReadWarning)


def _frame(table: pa.Table, report: Report, roles: list[str]) -> pd.DataFrame:
    warn_of_reading(report)
    frame = table.select(["user", "item", *roles]).to_pandas()
    frame.attrs["understood"] = report.to_dict()
    return frame
