"""Any source as a stream of batches of ratings."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import EVENTS, ID_ROLES, RATINGS, is_detail, is_read_log
from osdl.core.tables.times import DayCounts
from osdl.data.demo import implied_options, is_demo_table, resolved
from osdl.data.readers import report as counts
from osdl.data.readers.cells.kinds import spellings_note
from osdl.data.readers.cells.look_alikes import LookAlikes
from osdl.data.readers.cells.marks import ScaleWatch
from osdl.data.readers.cells.names import key
from osdl.data.readers.cells.times import TIME, Need, TimeParser, first_time
from osdl.data.readers.formats.containers import File, files_of, fixed_part
from osdl.data.readers.formats.typed import arrow_table, as_arrow, memory_table
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.layouts.log import LogLayout
from osdl.data.readers.layouts.long import LongLayout
from osdl.data.readers.layouts.long_columns import with_items_as_in
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.options import ReadOptions, column_option
from osdl.data.readers.report import Report, Source
from osdl.data.readers.sources.event_stores import store_layouts, without_erased
from osdl.data.readers.sources.remote import remote_files
from osdl.data.readers.sources.selection import layouts_in
from osdl.data.readers.table import Table, shown
from osdl.data.shards import is_shard_folder, read_manifest, read_shards
from osdl.data.store import is_s3
from osdl.event_store.locations import is_event_store

# A table's layout, and the weights of kinds that are in its weights already.
Opened = tuple[Layout, dict[str, float] | None]
_MOST_NAMED = 6
_SHARD_SCHEMA = pa.schema({"user": pa.string(), "item": pa.string(), "rating": pa.float64(), "time": TIME})


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def several(source: Any) -> list[Any]:
    """The sources in a source. A list of plain rows is one table."""
    source = as_arrow(source)
    if isinstance(source, Iterator):
        source = list(source)
    if isinstance(source, list | tuple) and source and not isinstance(source[0], list | tuple | dict):
        parts = [as_arrow(each) for each in source]
        if all(is_path(each) or isinstance(each, pd.DataFrame | pa.Table) for each in parts):
            return parts
    return [source]


def files_at(location: Any) -> list[File]:
    return remote_files(str(location)) if is_s3(location) else files_of(Path(os.path.expanduser(location)))


def single_table(source: Any, options: ReadOptions) -> Table | None:
    """That of a frame or a database. A path may hold several, and gives None."""
    if options.is_sql(source):
        from osdl.data.readers.sources.databases import database_table  # which loads SQLAlchemy

        return database_table(source, options)
    return None if is_path(source) else memory_table(source, options)


def _has_no_ids(layout: Layout) -> bool:
    return isinstance(layout, WideLayout) and layout.id_column is None


def _details_in(frame: Any) -> list[str]:
    """The session, event id and context columns that `read_events` gave a frame. They need not be named again."""
    sources = frame.attrs["understood"].get("sources", []) if is_read_log(frame) else []
    return [role for source in sources for role in source["columns"]]


def _with_details(layout: Layout, roles: Iterable[str]) -> Layout:
    """A log's layout, which also reads those of these detail roles that have a column of their own name."""
    if not isinstance(layout, LogLayout):
        return layout
    names, off = layout.outline.names, {x for x in ID_ROLES if getattr(layout.options, f"{x}_column") == "none"}
    details = {role: names.index(role) for role in roles if is_detail(role) and role in {*names} - off}
    return replace(layout, columns=layout.columns | details | layout.columns)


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
        # What sources that are shards already say of themselves.
        self.synthetic = False
        self.inherited_scale: tuple[float, float] | None = None
        self._applied_weights: dict[str, float] | None = None  # in the weights of the source that is being opened
        self._is_part = False  # of a stream that was split up
        self._sources = several(source)
        if not (logs or pairs) and options.asked_feedback == EVENTS:
            raise OsdlError("This reads ratings, and the options are those of a log. Read a log with osdl.read_events.")
        self._may_be_log = logs and options.asked_feedback is None
        is_log = logs and options.asked_feedback == EVENTS
        self._options = replace(options, feedback=EVENTS) if is_log else options.without_events()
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
        """The sources' addresses, or for a pattern its folder's. None unless all are files that can be read again."""
        if not all(is_path(each) and not (is_demo_table(each) or self._is_no_file(each)) for each in self._sources):
            return None
        return [
            str(each) if is_s3(each) else str(fixed_part(Path(each).expanduser().absolute())) for each in self._sources
        ]

    def _is_no_file(self, path: Any) -> bool:
        if is_event_store(path) or self._options.is_sql(path) or is_shard_folder(path):
            return True
        return not is_s3(path) and os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))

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
            layouts = ((layout, self._applied_weights) for layout in self._layouts(self.report))
            return next(layouts, None), layouts

    def batches(self) -> Iterator[pa.Table]:
        first, others = self._opened
        with self._advice_for_python():
            batches = self._checked_batches(chain(filter(None, [first]), others))
            for store in filter(self._options.is_event_store, self._sources):
                batches = without_erased(batches, store, self.report)
            yield from batches

    @contextmanager
    def _advice_for_python(self) -> Iterator[None]:
        try:
            yield
        except OsdlError as error:
            if "--" not in str(error) or any(map(is_path, self._sources)):
                raise
            raise OsdlError(f"{error} In Python, an option such as --user-column X is user_column='X'.") from None

    def _checked_batches(self, layouts: Iterator[Opened]) -> Iterator[pa.Table]:
        watch, look_alikes, rows = ScaleWatch(self._options.scale, self.report), LookAlikes(), 0
        days, kinds = DayCounts(), set[str]()
        for number, (layout, applied_weights) in enumerate(layouts):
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
                rows += len(batch)
                yield batch
            described.form = table.form
            self._account_for(layout, described)
        if not (rows or self._is_part):
            raise self.nothing_read()
        watch.check()
        if strays := days.stray_note():
            self.report.note(f"{strays} Correct such times or, if a date stands for no time, pass it as --missing.")
        if spellings := spellings_note(kinds):
            self.report.note(spellings)
        own = [layout] if self._is_part else self._layouts(Report())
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

    def _layouts(self, report: Report) -> Iterator[Layout]:
        """Each table in turn. Where users are only row numbers, they count on from one table to the next."""
        first: Layout | None = None
        rows_numbered = 0
        for layout in (each for source in self._sources for each in self._layouts_of(source, report)):
            if isinstance(first, LongLayout) and isinstance(layout, LongLayout):
                layout = with_items_as_in(first, layout)
            first = first or layout
            if isinstance(layout, LogLayout) != isinstance(first, LogLayout):
                raise OsdlError(
                    f"Of {first.outline.table.name} and {layout.outline.table.name}, only one has ratings. Read them "
                    "apart or, to read both as events, pass --feedback events."
                )
            if isinstance(layout, LogLayout) and self._options.scale:
                raise OsdlError(
                    "--scale is for ratings, and this is read as a log of events. Leave it out, or name a column of "
                    "ratings with --rating-column."
                )
            if _has_no_ids(layout) != _has_no_ids(first):
                raise OsdlError(
                    f"Of {first.outline.table.name} and {layout.outline.table.name}, only one has user ids, so their "
                    "users cannot be matched. Give both a column of ids, or read them apart."
                )
            if isinstance(layout, WideLayout):
                layout.rows_numbered = rows_numbered
            yield layout
            if isinstance(layout, WideLayout):
                rows_numbered = layout.rows_numbered

    def _layouts_of(self, source: Any, report: Report) -> Iterator[Layout]:
        self.synthetic |= is_demo_table(source)
        self._applied_weights = source.attrs["understood"].get("event_weights") if is_read_log(source) else None
        if (implied := implied_options(source)) and (self._may_be_log or self._options.feedback == EVENTS):
            unset = {name: value for name, value in implied.items() if not getattr(self._options, name)}
            options = replace(self._options, **unset)
            yield layout_of(memory_table(resolved(source), options), options, self._pairs)
        elif table := single_table(source := resolved(source), self._options):
            tables = [table]
            layouts = self._as_ratings_or_log(lambda given: (layout_of(x, given, self._pairs) for x in tables), source)
            yield from (_with_details(layout, _details_in(source)) for layout in layouts)
        elif is_event_store(source):
            asked = None if self._may_be_log or self._pairs else self._options.feedback or RATINGS
            layouts = store_layouts(source, asked, self._options, report)
            yield from (_with_details(layout, layout.outline.names) for layout in layouts)
        elif is_shard_folder(source):
            yield self._shards(source)
        else:
            files = files_at(source)
            yield from self._as_ratings_or_log(lambda options: layouts_in(files, options, self._pairs, report), source)

    def _as_ratings_or_log(self, opened: Callable[[ReadOptions], Iterator[Layout]], source: Any) -> Iterator[Layout]:
        """Tables are taken for a log unasked only if they cannot be ratings, and have nothing that could be one."""
        layouts = opened(self._options)
        try:
            first = list(islice(layouts, 1))
        except OsdlError:
            with suppress(OsdlError):
                logs = list(opened(replace(self._options, feedback=EVENTS))) if self._may_be_log else []
                if logs and (is_read_log(source) or all(isinstance(x, LogLayout) and x.is_plain for x in logs)):
                    return iter(logs)
            raise
        return chain(first, layouts)

    def _shards(self, location: str | Path) -> Layout:
        manifest = read_manifest(location)
        self.synthetic |= manifest.synthetic
        self._applied_weights = manifest.understood.get("event_weights")
        if len(self._sources) == 1:
            self.inherited_scale = manifest.scale
        if lacking := [role for role in self._options.detail_columns if role not in manifest.extra_columns]:
            raise OsdlError(
                f"The shards in {location} have no column '{lacking[0]}'. Ingest the log itself with "
                f"--{column_option(lacking[0])}, or leave that option out."
            )

        timed = manifest.timed and key(self._options.time_column or "") != "none"
        schema = _SHARD_SCHEMA if timed else _SHARD_SCHEMA.remove(3)
        feedback = self._options.feedback
        if manifest.feedback == EVENTS:
            if not (feedback or self._may_be_log or self._pairs):
                raise OsdlError(f"{location} holds a log of events, and no ratings. Read it with osdl.read_events.")
            schema, feedback = schema.set(2, pa.field("weight", pa.float64())), None if self._pairs else EVENTS
        for name in manifest.extra_columns if feedback else ():
            if getattr(self._options, f"{name}_column", None) != "none":
                schema = schema.append(pa.field(name, pa.string()))

        def batches(rows: int) -> Iterator[pa.RecordBatch]:
            return (batch for shard in read_shards(location) for batch in shard.select(schema.names).to_batches(rows))

        table = arrow_table(manifest.name, "shards", schema, batches)
        options = ReadOptions(missing=self._options.missing, layout="long", feedback=feedback)
        return _with_details(layout_of(table, options, self._pairs), manifest.extra_columns)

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
