"""Reading the sources of an ingest or a fit, and gathering the statistics that are checked after the last row."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import EVENTS
from osdl.data.readers.cells.kinds import with_kinds_weighed
from osdl.data.readers.layouts.id_cells import with_nulls
from osdl.data.readers.options import column_option
from osdl.data.readers.report import Report
from osdl.data.readers.stream import RatingStream
from osdl.data.readers.table import TEXT
from osdl.data.splitting.options import SPLITS


@dataclass
class Times:
    """Counts of the rows with no time. `ends` has at least two times, unless all are equal."""

    rows: int = 0
    absent: int = 0
    first_absent: str = ""
    ends: set[int] = field(default_factory=set)

    def add(self, batch: pa.Table, report: Report) -> None:
        self.rows, self.absent = self.rows + len(batch), self.absent + batch["time"].null_count
        if self.absent and not self.first_absent:
            self.first_absent = report.place_in(batch, int(batch["time"].is_null().to_numpy().argmax()))
        if batch["time"].null_count < len(batch) and len(self.ends) < 2:
            self.ends.update(pc.min_max(batch["time"].cast(pa.int64())).as_py().values())

    def merge(self, later: "Times") -> None:
        self.rows, self.absent = self.rows + later.rows, self.absent + later.absent
        self.first_absent, self.ends = self.first_absent or later.first_absent, self.ends | later.ends


@dataclass
class Reading:
    """Reads streams, and gathers their reports, times, kinds of event and columns.

    Attributes:
        event_weights: the weights of kinds to multiply into a log's weights.
        details: the session, event id and context columns that a log's batches get, if only as nulls.
        times: the `Times` of train, validation and test.
        kinds: the kinds of the training events.
        columns: the columns of a log's first batch.
    """

    event_weights: dict[str, float] | None = None
    details: tuple[str, ...] = ()
    report: Report = field(default_factory=Report)
    times: dict[str, Times] = field(default_factory=lambda: {part: Times() for part in SPLITS})
    kinds: set[str] = field(default_factory=set)
    columns: list[str] = field(default_factory=list)

    @property
    def is_timed(self) -> bool:
        return any(each.absent < each.rows for each in self.times.values())

    def batches(self, streams: Mapping[str, RatingStream], first_source: int = 0) -> Iterator[pa.Table]:
        """The streams' batches, with each stream's key as their `split`. Sources are numbered from `first_source`."""
        for part, stream in streams.items():
            earlier_sources, batches = first_source + len(self.report.sources), stream.batches()
            if stream.feedback == EVENTS and self.event_weights:
                batches = with_kinds_weighed(batches, self.event_weights, stream.report)
            for batch in batches:
                self.times[part].add(batch, stream.report)
                if stream.feedback == EVENTS:
                    batch = self._checked_events(batch.drop_columns("time_text"), part)
                sources = pa.array(batch["source"].to_numpy() + np.int32(earlier_sources))
                batch = batch.set_column(batch.column_names.index("source"), "source", sources)
                yield batch.append_column("split", pa.array(np.full(len(batch), SPLITS.index(part), np.int8)))
            self.report.merge(stream.report)

    def merge(self, later: "Reading") -> None:
        """Adds what another process has seen of the next sources."""
        self._check_columns(later.columns or self.columns)
        self.report.merge(later.report)
        self.kinds |= later.kinds
        for part, times in later.times.items():
            self.times[part].merge(times)

    def _check_columns(self, columns: list[str]) -> None:
        self.columns = self.columns or columns
        if differing := sorted({*self.columns} ^ {*columns}):
            raise OsdlError(
                f"Only some of the sources have the column '{differing[0]}'. Name it with "
                f"--{column_option(differing[0])}, so that it is read from all of them."
            )

    def _checked_events(self, batch: pa.Table, part: str) -> pa.Table:
        """The batch, with null for an empty kind. It must have the columns of the batches before it."""
        for role in self.details:
            batch = batch if role in batch.column_names else batch.append_column(role, pa.nulls(len(batch), TEXT))
        self._check_columns(batch.column_names)
        kinds = with_nulls(batch["event"], [""])
        if part == "train":
            self.kinds.update(pc.unique(kinds).drop_null().to_pylist())
        return batch.select(self.columns).set_column(self.columns.index("event"), "event", kinds)
