"""Opening sources of any kind as layouts: tables whose columns have known roles."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.system.s3 import is_s3
from osdl.core.tables.feedback import EVENTS, ID_ROLES, RATINGS, is_detail, is_read_log
from osdl.data.demo import implied_options, is_demo_table, resolved
from osdl.data.readers.cells.names import key
from osdl.data.readers.cells.times import TIME
from osdl.data.readers.formats.containers import fixed_part
from osdl.data.readers.formats.typed import arrow_table, memory_table
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.layouts.log import LogLayout
from osdl.data.readers.layouts.long import LongLayout
from osdl.data.readers.layouts.long_columns import with_items_as_in
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.options import ReadOptions, column_option
from osdl.data.readers.report import Report
from osdl.data.readers.sources.event_stores import store_layouts
from osdl.data.readers.sources.given import files_at, is_path, several, single_table
from osdl.data.readers.sources.selection import layouts_in
from osdl.data.shards import is_shard_folder, read_manifest, read_shards
from osdl.event_store.locations import is_event_store

# A table's layout, and the weights of kinds that are in its weights already.
Opened = tuple[Layout, dict[str, float] | None]
_SHARD_SCHEMA = pa.schema({"user": pa.string(), "item": pa.string(), "rating": pa.float64(), "time": TIME})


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


class SourceOpener:
    """Opens the tables of a source, and checks that they go together. `pairs` and `logs` are as for `RatingStream`."""

    def __init__(self, source: Any, options: ReadOptions, *, pairs: bool, logs: bool) -> None:
        self.sources = several(source)
        if not (logs or pairs) and options.asked_feedback == EVENTS:
            raise OsdlError("This reads ratings, and the options are those of a log. Read a log with osdl.read_events.")
        self._may_be_log = logs and options.asked_feedback is None
        is_log = logs and options.asked_feedback == EVENTS
        self.options = replace(options, feedback=EVENTS) if is_log else options.without_events()
        self._pairs = pairs
        # What sources that are shards already say of themselves.
        self.synthetic = False
        self.inherited_scale: tuple[float, float] | None = None
        self._applied_weights: dict[str, float] | None = None  # in the weights of the source that is being opened

    @property
    def paths(self) -> list[str] | None:
        """The sources' addresses, or for a pattern its folder's. None unless all are files that can be read again."""
        if not all(is_path(each) and not (is_demo_table(each) or self._is_no_file(each)) for each in self.sources):
            return None
        return [
            str(each) if is_s3(each) else str(fixed_part(Path(each).expanduser().absolute())) for each in self.sources
        ]

    def _is_no_file(self, path: Any) -> bool:
        if is_event_store(path) or self.options.is_sql(path) or is_shard_folder(path):
            return True
        return not is_s3(path) and os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))

    def tables(self, report: Report) -> Iterator[Opened]:
        """Each table in turn. Where users are only row numbers, they count on from one table to the next."""
        first: Layout | None = None
        rows_numbered = 0
        for layout in (each for source in self.sources for each in self._layouts_of(source, report)):
            if isinstance(first, LongLayout) and isinstance(layout, LongLayout):
                layout = with_items_as_in(first, layout)
            first = first or layout
            if isinstance(layout, LogLayout) != isinstance(first, LogLayout):
                raise OsdlError(
                    f"Of {first.outline.table.name} and {layout.outline.table.name}, only one has ratings. Read them "
                    "apart or, to read both as events, pass --feedback events."
                )
            if isinstance(layout, LogLayout) and self.options.scale:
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
            yield layout, self._applied_weights
            if isinstance(layout, WideLayout):
                rows_numbered = layout.rows_numbered

    def _layouts_of(self, source: Any, report: Report) -> Iterator[Layout]:
        self.synthetic |= is_demo_table(source)
        self._applied_weights = source.attrs["understood"].get("event_weights") if is_read_log(source) else None
        if (implied := implied_options(source)) and (self._may_be_log or self.options.feedback == EVENTS):
            unset = {name: value for name, value in implied.items() if not getattr(self.options, name)}
            options = replace(self.options, **unset)
            yield layout_of(memory_table(resolved(source), options), options, self._pairs)
        elif table := single_table(source := resolved(source), self.options):
            tables = [table]
            layouts = self._as_ratings_or_log(lambda given: (layout_of(x, given, self._pairs) for x in tables), source)
            yield from (_with_details(layout, _details_in(source)) for layout in layouts)
        elif is_event_store(source):
            asked = None if self._may_be_log or self._pairs else self.options.feedback or RATINGS
            layouts = store_layouts(source, asked, self.options, report)
            yield from (_with_details(layout, layout.outline.names) for layout in layouts)
        elif is_shard_folder(source):
            yield self._shards(source)
        else:
            files = files_at(source)
            yield from self._as_ratings_or_log(lambda options: layouts_in(files, options, self._pairs, report), source)

    def _as_ratings_or_log(self, opened: Callable[[ReadOptions], Iterator[Layout]], source: Any) -> Iterator[Layout]:
        """The layouts as ratings or, if that fails and no column could hold a rating, as a log."""
        layouts = opened(self.options)
        try:
            first = list(islice(layouts, 1))
        except OsdlError:
            with suppress(OsdlError):
                logs = list(opened(replace(self.options, feedback=EVENTS))) if self._may_be_log else []
                if logs and (is_read_log(source) or all(isinstance(x, LogLayout) and x.is_plain for x in logs)):
                    return iter(logs)
            raise
        return chain(first, layouts)

    def _shards(self, location: str | Path) -> Layout:
        manifest = read_manifest(location)
        self.synthetic |= manifest.synthetic
        self._applied_weights = manifest.understood.get("event_weights")
        if len(self.sources) == 1:
            self.inherited_scale = manifest.scale
        if lacking := [role for role in self.options.detail_columns if role not in manifest.extra_columns]:
            raise OsdlError(
                f"The shards in {location} have no column '{lacking[0]}'. Ingest the log itself with "
                f"--{column_option(lacking[0])}, or leave that option out."
            )

        timed = manifest.timed and key(self.options.time_column or "") != "none"
        schema = _SHARD_SCHEMA if timed else _SHARD_SCHEMA.remove(3)
        feedback = self.options.feedback
        if manifest.feedback == EVENTS:
            if not (feedback or self._may_be_log or self._pairs):
                raise OsdlError(f"{location} holds a log of events, and no ratings. Read it with osdl.read_events.")
            schema, feedback = schema.set(2, pa.field("weight", pa.float64())), None if self._pairs else EVENTS
        for name in manifest.extra_columns if feedback else ():
            if getattr(self.options, f"{name}_column", None) != "none":
                schema = schema.append(pa.field(name, pa.string()))

        def batches(rows: int) -> Iterator[pa.RecordBatch]:
            return (batch for shard in read_shards(location) for batch in shard.select(schema.names).to_batches(rows))

        table = arrow_table(manifest.name, "shards", schema, batches)
        options = ReadOptions(missing=self.options.missing, layout="long", feedback=feedback)
        return _with_details(layout_of(table, options, self._pairs), manifest.extra_columns)
