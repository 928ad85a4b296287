"""Any source as a stream of checked batches of ratings or events."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import EVENTS, RATINGS, is_detail
from osdl.core.tables.times import DayCounts
from osdl.data.readers import report as counts
from osdl.data.readers.cells.kinds import spellings_note
from osdl.data.readers.cells.look_alikes import LookAlikes
from osdl.data.readers.cells.marks import ScaleWatch
from osdl.data.readers.cells.times import Need, TimeParser, first_time
from osdl.data.readers.layouts.detection import Layout
from osdl.data.readers.layouts.log import LogLayout
from osdl.data.readers.layouts.long import LongLayout
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import Report, Source
from osdl.data.readers.sources.event_stores import without_erased
from osdl.data.readers.sources.given import is_path
from osdl.data.readers.sources.opener import Opened, SourceOpener
from osdl.data.readers.table import shown

_MOST_NAMED = 6


class RatingStream:
    """Batches with user, item, rating, time, time_text, line and source, in file order and with any repeats.

    `time` is in UTC, and null where there is none. `time_text` is the time as it was written. With `pairs`,
    rows need no rating, and have NaN in its place. With `logs`, the source may be a log: `rating` is then each
    event's weight, without that of its kind, and they have the further columns of a `LogLayout`.
    """

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        *,
        pairs: bool = False,
        check_marks: bool = True,
        times: Need = "optional",
        logs: bool = False,
    ) -> None:
        self.report = Report()
        self._opener = SourceOpener(source, options, pairs=pairs, logs=logs)
        self._sources, self._options = self._opener.sources, self._opener.options
        self._is_part = False  # of a stream that was split up
        self._pairs = pairs
        self.times = times if options.since is None else "required"
        self._since = None if options.since is None else first_time(options)
        if (options.query or options.table) and not any(map(options.is_sql, self._sources)):
            self.report.note("--query and --table are for a database, so they were not used on a file or a frame.")
        self._check_marks = check_marks

    @property
    def feedback(self) -> str:
        return EVENTS if (first := self._opened[0]) and isinstance(first[0], LogLayout) else RATINGS

    @property
    def paths(self) -> list[str] | None:
        return self._opener.paths

    @property
    def synthetic(self) -> bool:
        return self._opener.synthetic

    @property
    def inherited_scale(self) -> tuple[float, float] | None:
        return self._opener.inherited_scale

    def log_details(self) -> tuple[str, ...]:
        """The session, event id and context columns that any table of a log has."""
        return tuple(dict.fromkeys(role for each, _ in self._all_opened() for role in each.columns if is_detail(role)))

    def split_up(self) -> list["RatingStream"]:
        """For a log, a stream for each table, which another process can read."""
        parts = []
        for opened in self._all_opened():
            parts.append(part := copy(self))
            part.report, part._opened, part._is_part = Report(), (opened, iter(())), True
        return parts

    def _all_opened(self) -> list[tuple[Any, dict[str, float] | None]]:
        first, others = self._opened
        with self._advice_for_python():
            self._opened = first, iter(rest := list(others))
        return [first, *rest] if first else []

    @cached_property
    def _opened(self) -> tuple[Opened | None, Iterator[Opened]]:
        """The first table, which settles the feedback, and the others. A pipe cannot be opened twice."""
        with self._advice_for_python():
            tables = self._opener.tables(self.report)
            return next(tables, None), tables

    def batches(self) -> Iterator[pa.Table]:
        first, others = self._opened
        with self._advice_for_python():
            batches = self._checked_batches(chain(filter(None, [first]), others))
            for store in filter(self._options.is_event_store, self._sources):
                batches = without_erased(batches, store, self.report)
            rows = 0
            for batch in batches:
                rows += len(batch)
                yield batch
            if not (rows or self._is_part):
                raise self.nothing_read()

    @contextmanager
    def _advice_for_python(self) -> Iterator[None]:
        try:
            yield
        except OsdlError as error:
            if "--" not in str(error) or any(map(is_path, self._sources)):
                raise
            raise OsdlError(f"{error} In Python, an option such as --user-column X is user_column='X'.") from None

    def _checked_batches(self, layouts: Iterator[Opened]) -> Iterator[pa.Table]:
        watch, look_alikes = ScaleWatch(self._options.scale, self.report), LookAlikes()
        days, kinds = DayCounts(), set[str]()
        # Look-alike ids take a second pass. Files are opened again for it, but a pipe or a query is read only once.
        reopens, kept = not self._is_part and bool(self.paths), list[Layout]()
        for number, (layout, applied_weights) in enumerate(layouts):
            if not reopens:
                kept.append(layout)
            table = layout.outline.table
            described = Source(table.name, table.form, *layout.describe(), table.unit)
            described.event_weights = applied_weights
            self.report.sources.append(described)
            for batch in self._timed(layout, number):
                if self._check_marks and self.feedback == RATINGS and (table.form != "shards" or self._options.scale):
                    watch.add(batch)
                if table.form != "shards":
                    look_alikes.add(batch)
                if batch["time"].null_count < len(batch):
                    days.add(batch["time"].cast(pa.int64()).to_numpy() / 1e6)
                if "event" in described.columns:
                    kinds.update(batch["event"].unique().to_pylist())
                yield batch
            described.form = table.form
            self._account_for(layout, described)
        watch.check()
        if strays := days.stray_note():
            self.report.note(f"{strays} Correct such times or, if a date stands for no time, pass it as --missing.")
        if spellings := spellings_note(kinds):
            self.report.note(spellings)
        own = (each for each, _ in self._opener.tables(Report())) if reopens else kept
        again = (batch for each in own for batch in each.batches(Report()))
        for note in look_alikes.notes(again):
            self.report.note(note)

    def _account_for(self, layout: Layout, described: Source) -> None:
        """Count the lines and columns of a table that hold no rating, and pass on what was assumed."""
        outline, dropped = layout.outline, self.report.dropped
        table = outline.table
        dropped.update({counts.TITLE_ROWS: outline.titles, counts.EXTRA_HEADERS: outline.extra_headers})
        dropped.update(table.dropped())
        if not table.typed:
            dropped[counts.SKIPPED_ROWS] += (skipped := self._options.skip_rows or 0)
            dropped[counts.EMPTY_ROWS] += outline.blank_lines_above - skipped
        described.unused_columns = [outline.label(column) for column in layout.unused_columns]
        if unused := described.unused_columns:
            names = ", ".join(shown(name, 24) for name in unused[:_MOST_NAMED]) + " ..." * (len(unused) > _MOST_NAMED)
            dropped[f"{counts.UNUSED_COLUMN}{'s' * (len(unused) > 1)} ({names})"] = len(unused)
        for note in outline.notes:
            self.report.note(note, topic=note.removeprefix(table.name).partition("(")[0])  # once for like parts
        if self.times != "ignored" and isinstance(layout, LongLayout) and (on_times := layout.unused_times_note()):
            self.report.note(on_times, topic="unused times")
        for note in table.notes():
            self.report.note(note)

    def _timed(self, layout: Layout, source: int) -> Iterator[pa.Table]:
        parser = TimeParser(
            name=self.report.sources[source].columns.get("time", ""),
            need="required" if isinstance(layout, LogLayout) else self.times,
            date_order=self._options.date_order,
            all_texts=layout.all_time_texts,
            report=self.report,
        )
        for batch in layout.batches(self.report):
            batch = batch.append_column("source", pa.array(np.full(len(batch), source, np.int32)))
            place = partial(self.report.place_in, batch)
            batch = batch.add_column(3, "time", parser.parse(batch["time_text"].combine_chunks(), place))
            if self._since is None or len(batch := self._since_then(batch, self.report.sources[source])):
                yield batch
        self.report.sources[source].date_order = parser.date_order

    def _since_then(self, batch: pa.Table, source: Source) -> pa.Table:
        if "time" not in source.columns:
            raise OsdlError(f"--since needs times, and {source.name} has none. Name their column with --time-column.")
        kept = batch.filter(pc.greater_equal(batch["time"], self._since))
        self.report.dropped[counts.TOO_EARLY] += len(batch) - len(kept)
        return kept

    def nothing_read(self) -> OsdlError:
        if not self.report.sources and all(map(self._options.is_event_store, self._sources)):
            return OsdlError(" ".join([*self.report.notes, "Send some first."]))
        names = ", ".join(source.name for source in self.report.sources[:3]) or "the files given"
        dropped = ", ".join(
            f"{count:,} {what}" for what, count in self.report.dropped.items() if count and "column" not in what
        )
        found = f", only {dropped}" if dropped else ""
        notes = "".join(f" {note}" for note in self.report.notes[:3])
        return OsdlError(
            f"There are no {'rows' if self._pairs else self.feedback} in {names}{found}.{notes} "
            "Check that this is the right file, and that it is not empty."
        )
