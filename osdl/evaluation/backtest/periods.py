"""A source's rows in order of time, and their temporal splits into periods."""

from collections.abc import Sequence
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
from osdl.core.tables.event_weights import unweighted
from osdl.core.tables.feedback import CONTEXT, EVENTS, ID_ROLES, is_detail, kind_text
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import has_clock, stray_times
from osdl.data.ingest import built_in_name, data_set_name
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import NO_ITEM, NO_SESSION, NO_USER, REPEATED_EVENTS, Source
from osdl.data.readers.stream import RatingStream
from osdl.data.splitting.by_time import time_text
from osdl.evaluation.api import NEEDS_USERS
from osdl.ranking.feedback import ORDER, timing_of

# By default each period has this share of the rows, unless all together would have more than the second.
_PERIOD_SHARE, _MOST_TESTED = 0.1, 0.5
FEWEST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class DatedRows:
    """A source's usable rows, the earliest first.

    `rows` has user, item and time. Then it has rating, or else weight, without that of the kind, and any event,
    session, event_id and context.NAME. A guest's user is empty. `names` has what the source called those columns.
    """

    rows: pd.DataFrame
    feedback: str
    name: str
    names: dict[str, str]
    synthetic: bool
    scale: tuple[float, float] | None
    event_weights: dict[str, float] | None
    target: tuple[str, ...]

    @classmethod
    def read(cls, sources: list[Any], options: ReadOptions, target: tuple[str, ...] = ()) -> "DatedRows":
        """Unlike `read_ratings`, it keeps all of a pair's ratings, or a later one would erase one before a cut."""
        if built_in := built_in_name(sources):
            raise OsdlError(f"`{built_in}` has no times, which a backtest needs. Try `demo-log`, or a file with times.")
        stream = RatingStream(sources if len(sources) > 1 else sources[0], options, logs=True, times="required")
        table, report = pa.concat_tables(stream.batches()), stream.report
        if table["time"].null_count == len(table):
            raise OsdlError(
                f"The {stream.feedback} have no times, which a backtest needs. If a column holds them, name it with "
                "time_column= (--time-column). Without times, split at random and use `osdl evaluate`."
            )
        has_kinds = "event" in table.column_names and table["event"].null_count < len(table)
        kept = ["user", "item", "time", "rating", *["event"] * has_kinds, *filter(is_detail, table.column_names)]
        rows = table.select([*kept, "source"]).sort_by("time").to_pandas()
        if stream.feedback == EVENTS:
            rows = _without_kind_weights(rows.rename(columns={"rating": "weight"}), report.sources)
        rows, unusable = _usable_rows(rows.drop(columns="source"), bool(target) and has_kinds)
        dropped = {what: report.dropped[what] for what in (NO_USER, NO_SESSION, NO_ITEM)} | unusable
        for note in [*(f"Dropped {count:,} {what}." for what, count in dropped.items() if count), *report.notes]:
            warn(note, ReadWarning)
        if options.event_weights and not has_kinds:
            raise OsdlError(
                "The log has no column of kinds for event_weights to weigh. Name it with event_column= "
                "(--event-column). The events in shards are weighed already."
            )
        if "session" in rows and any(source.form == "shards" for source in report.sources):
            warn(
                "Shards give a whole session to the user who signs in to it, so a session that spans a cut may tell a "
                "model of a later sign-in. To rule that out, backtest the log itself.",
                ReadWarning,
            )
        stored = next((source.event_weights for source in report.sources if source.event_weights), None)
        return cls(
            rows=rows,
            feedback=stream.feedback,
            name=data_set_name(sources),
            names=report.sources[0].columns,
            synthetic=stream.synthetic,
            scale=options.scale or stream.inherited_scale,
            event_weights=(options.event_weights or stored) if has_kinds else None,
            target=target,
        )

    @property
    def fit_options(self) -> dict[str, Any]:
        """The arguments with which `fit` reads these rows."""
        options = {f"{role}_column": role for role in ID_ROLES if role in self.rows}
        contexts = [role.removeprefix(CONTEXT) for role in self.rows if role.startswith(CONTEXT)]
        return options | {
            "feedback": self.feedback,
            "scale": self.scale,
            "event_weights": self.event_weights,
            "target": self.target or None,
            "context_columns": contexts,
        }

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
        if self.rows["user"].isna().all():
            raise OsdlError(f"Every event is a guest's. {NEEDS_USERS}")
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
            part = f"period {number}" if number else "the part before the first cut"
            if end - first < FEWEST_ROWS:
                mend = "Ask for fewer periods, or give more data"
                if days:
                    mend = f"Ask for fewer periods, or for {'more' if number else 'fewer'} days= (--days)"
                raise OsdlError(
                    f"The {span}, which leaves {end - first} for {part}. "
                    f"Each part needs at least {FEWEST_ROWS}. {mend}."
                )
            if self.rows["user"].iloc[first:end].isna().all():
                raise OsdlError(f"The {span}, which leaves only guests for {part}. Ask for fewer or longer periods.")
        self._check_target_comes_before(edges[0])
        return edges

    def _check_target_comes_before(self, cut: int) -> None:
        """A target that the whole log lacks is left for the fit to refuse."""
        if self.target and "event" in self.rows:
            kinds = self.rows["event"]
            early, late = (set(map(kind_text, each.unique())) for each in (kinds.iloc[:cut], kinds.iloc[cut:]))
            if lacking := sorted(late.intersection(self.target) - early):
                raise OsdlError(
                    f"No event of the target kind {lacking[0]!r} comes before the first cut, at {self.moment(cut)}. "
                    "Ask for fewer or shorter periods."
                )

    def _check_one_timeline(self) -> None:
        if self.has_dates:
            return
        (users, user_ids), (items, item_ids) = factorize_ids(self.rows["user"]), factorize_ids(self.rows["item"])
        events = Events(
            users, user_ids, items, item_ids, np.ones(len(users)), self.microseconds / 1e6, are_ratings=False
        )
        if timing_of(events.take(users >= 0).grouped(len(user_ids))) == ORDER:
            raise OsdlError(
                f"The times seem to count each user's {self.feedback} from the same start, so no cut can tell what "
                "happened earlier from what happened later. Give dates, or use `osdl ingest --split user-time` and "
                "`osdl evaluate`."
            )


def _without_kind_weights(rows: pd.DataFrame, sources: Sequence[Source]) -> pd.DataFrame:
    """Shards have the weights of kinds multiplied in, and each fit applies those again."""
    for number, source in enumerate(sources):
        if source.event_weights and "event" in source.columns:
            own = rows[rows["source"] == number]
            own.attrs = {"understood": {"event_weights": source.event_weights}}
            rows.loc[own.index, "weight"] = unweighted(own)[0]["weight"]
    return rows


def _usable_rows(rows: pd.DataFrame, needs_kinds: bool) -> tuple[pd.DataFrame, dict[str, int]]:
    """Those of `rows`, which are in order of time, that can be put in a period, and how many of what were left out."""
    seconds = (rows["time"].dt.tz_localize(None) - pd.Timestamp(0)).dt.total_seconds().to_numpy()
    # A row with no time, or with a wrong one, may be later than a cut.
    faults = {"rows with no time": np.isnan(seconds), "rows whose times lie far from the others": stray_times(seconds)}
    if needs_kinds:
        faults["events with no kind"] = rows["event"].fillna("").eq("").to_numpy()
    is_usable, counts = np.ones(len(rows), bool), {}
    for what, is_faulty in faults.items():
        counts[what] = int(np.sum(is_usable & is_faulty))
        is_usable &= ~is_faulty
    rows = rows[is_usable]
    if "event_id" in rows:  # an event that is sent again after a cut would be tested though it was learned
        is_again = rows["event_id"].duplicated() & rows["event_id"].notna()
        rows, counts[REPEATED_EVENTS] = rows[~is_again], int(is_again.sum())
    return rows.reset_index(drop=True), counts


def _firsts_by_share(changes: np.ndarray, count: int, periods: int) -> list[int]:
    """Of `changes`, the rows at which a new time starts, those nearest to periods of equal size."""
    size, firsts = count * min(_PERIOD_SHARE, _MOST_TESTED / periods), list[int]()
    for to_come in range(periods, 0, -1):
        free = changes[: len(changes) - to_come + 1]
        firsts.append(int(free[np.abs(free - (count - to_come * size)).argmin()]))
        changes = changes[changes > firsts[-1]]
    return firsts
