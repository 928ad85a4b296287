"""A source's rows in order of time, and the places at which they are cut into periods."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.ids import factorize_ids
from osdl.core.tables.dates import DAY
from osdl.core.tables.feedback import EVENTS
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import has_clock
from osdl.data.ingest import built_in_name, data_set_name
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import NO_ITEM, NO_USER
from osdl.data.readers.stream import RatingStream
from osdl.data.splitting.by_time import time_text
from osdl.ranking.feedback import ORDER, timing_of

# By default each period has this share of the rows, unless all together would have more than the second.
_PERIOD_SHARE, _MOST_TESTED = 0.1, 0.5
FEWEST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class DatedRows:
    """`rows` has user, item and time, and then rating, or weight and any event. The earliest comes first.

    `names` has what the source called those columns.
    """

    rows: pd.DataFrame
    feedback: str
    name: str
    names: dict[str, str]
    synthetic: bool
    scale: tuple[float, float] | None

    @classmethod
    def read(cls, sources: list[Any], options: ReadOptions) -> "DatedRows":
        """Unlike `read_ratings`, it keeps all of a pair's ratings, or a later one would erase one before a cut."""
        if built_in := built_in_name(sources):
            raise OsdlError(f"`{built_in}` has no times, which a backtest needs. Try `demo-log`, or a file with times.")
        stream = RatingStream(sources if len(sources) > 1 else sources[0], options, logs=True, times="required")
        table, report = pa.concat_tables(stream.batches()), stream.report
        if (undated := table["time"].null_count) == len(table):
            raise OsdlError(
                f"The {stream.feedback} have no times, which a backtest needs. If a column holds them, name it with "
                "time_column= (--time-column). Without times, split at random and use `osdl evaluate`."
            )
        # A row with no time may be later than a cut.
        dropped = {what: report.dropped[what] for what in (NO_USER, NO_ITEM)} | {"rows with no time": undated}
        for note in [*(f"Dropped {count:,} {what}." for what, count in dropped.items() if count), *report.notes]:
            warn(note, ReadWarning)
        has_kinds = "event" in table.column_names and table["event"].null_count < len(table)
        if options.event_weights and not has_kinds:
            raise OsdlError(
                "The log has no column of kinds for event_weights to weigh. Name it with event_column= "
                "(--event-column). The events in shards are weighed already."
            )
        table = table.select(["user", "item", "time", "rating", *["event"] * has_kinds])
        rows = table.filter(table["time"].is_valid()).sort_by("time").to_pandas()
        return cls(
            rows=rows.rename(columns={"rating": "weight"}) if stream.feedback == EVENTS else rows,
            feedback=stream.feedback,
            name=data_set_name(sources),
            names=report.sources[0].columns,
            synthetic=stream.synthetic,
            scale=options.scale or stream.inherited_scale,
        )

    @property
    def microseconds(self) -> np.ndarray:
        return self.rows["time"].to_numpy("datetime64[us]").view(np.int64)

    @property
    def has_dates(self) -> bool:
        return has_clock(self.microseconds / 1e6)

    def moment(self, row: int) -> Any:
        """A row's time: a date, or the number that it was given as."""
        return self.rows["time"].iloc[row] if self.has_dates else float(self.microseconds[row] / 1e6)

    def edges(self, periods: int, days: float | None) -> list[int]:
        """The first row of each period, and then the number of rows. Rows that share a time stay together."""
        self._check_one_timeline()
        times = self.microseconds
        span = f"{len(times):,} {self.feedback} run from {time_text(int(times[0]))} to {time_text(int(times[-1]))}"
        changes = 1 + np.flatnonzero(np.diff(times))
        if len(changes) < periods:
            raise OsdlError(
                f"The {span}, and have too few different times for {periods} period{'s' * (periods > 1)} after a "
                "first cut. Ask for fewer periods, or name a finer column with time_column= (--time-column)."
            )
        if days is None:
            firsts = _firsts_by_share(changes, len(times), periods)
        elif self.has_dates:
            firsts = np.searchsorted(times, times[-1] - 1e6 * DAY * days * np.arange(periods, 0, -1), "right").tolist()
        else:
            raise OsdlError("These times are numbers that count up, and not dates. Leave out days= (--days).")
        edges = [*firsts, len(times)]
        for number, (first, end) in enumerate(pairwise([0, *edges])):
            if end - first < FEWEST_ROWS:
                part = f"period {number}" if number else "the part before the first cut"
                mend = "Ask for fewer periods, or give more data"
                if days:
                    mend = f"Ask for fewer periods, or for {'more' if number else 'fewer'} days= (--days)"
                raise OsdlError(
                    f"The {span}, which leaves {end - first} for {part}. "
                    f"Each part needs at least {FEWEST_ROWS}. {mend}."
                )
        return edges

    def _check_one_timeline(self) -> None:
        if self.has_dates:
            return
        (users, user_ids), (items, item_ids) = factorize_ids(self.rows["user"]), factorize_ids(self.rows["item"])
        events = Events(
            users, user_ids, items, item_ids, np.ones(len(users)), self.microseconds / 1e6, are_ratings=False
        )
        if timing_of(events.grouped(len(user_ids))) == ORDER:
            raise OsdlError(
                f"The times seem to count each user's {self.feedback} from the same start, so no cut can tell what "
                "happened earlier from what happened later. Give dates, or use `osdl ingest --split user-time` and "
                "`osdl evaluate`."
            )


def _firsts_by_share(changes: np.ndarray, count: int, periods: int) -> list[int]:
    """Of `changes`, the rows at which a new time starts, those nearest to periods of equal size."""
    size, firsts = count * min(_PERIOD_SHARE, _MOST_TESTED / periods), list[int]()
    for to_come in range(periods, 0, -1):
        free = changes[: len(changes) - to_come + 1]
        firsts.append(int(free[np.abs(free - (count - to_come * size)).argmin()]))
        changes = changes[changes > firsts[-1]]
    return firsts
