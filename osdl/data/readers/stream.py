"""Any source as a stream of batches of ratings."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.data.readers import report as counts
from osdl.data.readers.containers import File, files_of
from osdl.data.readers.formats.typed import arrow_table, as_arrow, memory_table
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.look_alikes import LookAlikes
from osdl.data.readers.marks import ScaleWatch
from osdl.data.readers.names import key
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.remote import remote_files
from osdl.data.readers.report import Report, Source
from osdl.data.readers.selection import layouts_in
from osdl.data.readers.table import shown
from osdl.data.readers.times import TIME, Need, TimeParser
from osdl.data.shards import is_shard_folder, read_manifest, read_shards
from osdl.data.store import is_s3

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


def _has_no_ids(layout: Layout) -> bool:
    return isinstance(layout, WideLayout) and layout.id_column is None


class RatingStream:
    """Batches with user, item, rating, time, time_text, line and source, in file order and with any repeats.

    `time` is in UTC, and null where there is none. `time_text` is the time as it was written. With `pairs`,
    rows need no rating, and have NaN in its place.
    """

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        *,
        pairs: bool = False,
        check_marks: bool = True,
        times: Need = "optional",
    ) -> None:
        self.report = Report()
        # What sources that are shards already say of themselves.
        self.synthetic = False
        self.inherited_scale: tuple[float, float] | None = None
        self._sources = several(source)
        self._options = options
        self._pairs = pairs
        self._times = times
        self._check_marks = check_marks

    def batches(self) -> Iterator[pa.Table]:
        try:
            yield from self._checked_batches()
        except OsdlError as error:
            if "--" not in str(error) or any(map(is_path, self._sources)):
                raise
            raise OsdlError(f"{error} In read_ratings, an option such as --user-column X is user_column='X'.") from None

    def _checked_batches(self) -> Iterator[pa.Table]:
        watch, look_alikes, rows = ScaleWatch(self._options.scale, self.report), LookAlikes(), 0
        for number, layout in enumerate(self._layouts(self.report)):
            table = layout.outline.table
            described = Source(table.name, table.form, *layout.describe(), table.unit)
            self.report.sources.append(described)
            for batch in self._timed(layout, number):
                if self._check_marks and (table.form != "shards" or self._options.scale):
                    watch.add(batch, number)
                if table.form != "shards":
                    look_alikes.add(batch)
                rows += len(batch)
                yield batch.append_column("source", pa.array(np.full(len(batch), number, np.int32)))
            described.form = table.form
            self._account_for(layout, described)
        if not rows:
            raise self._nothing_read()
        watch.check()
        again = (batch for layout in self._layouts(Report()) for batch in layout.batches(Report()))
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
            dropped[f"unused column{'s' * (len(unused) > 1)} ({names})"] = len(unused)
        for note in outline.notes:
            self.report.note(note, topic=note.removeprefix(table.name).partition("(")[0])  # once for like parts
        for note in table.notes():
            self.report.note(note)

    def _timed(self, layout: Layout, source: int) -> Iterator[pa.Table]:
        parser = TimeParser(
            name=self.report.sources[source].columns.get("time", ""),
            need=self._times,
            date_order=self._options.date_order,
            all_texts=layout.all_time_texts,
            report=self.report,
        )
        for batch in layout.batches(self.report):
            place = partial(self._place, source, batch["line"])
            yield batch.add_column(3, "time", parser.parse(batch["time_text"].combine_chunks(), place))

    def _place(self, source: int, lines: pa.ChunkedArray, row: int) -> str:
        return self.report.place(source, lines[row].as_py())

    def _layouts(self, report: Report) -> Iterator[Layout]:
        """Each table in turn. Where users are only row numbers, they count on from one table to the next."""
        first, rows_numbered = None, 0
        for layout in (each for source in self._sources for each in self._layouts_of(source, report)):
            first = first or layout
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
        if not is_path(source):
            yield layout_of(memory_table(source, self._options), self._options, self._pairs)
        elif is_shard_folder(source):
            yield self._shards(source)
        else:
            yield from layouts_in(files_at(source), self._options, self._pairs, report)

    def _shards(self, location: str | Path) -> Layout:
        manifest = read_manifest(location)
        self.synthetic |= manifest.synthetic
        self.inherited_scale = manifest.scale if len(self._sources) == 1 else None

        timed = manifest.timed and key(self._options.time_column or "") != "none"
        schema = _SHARD_SCHEMA if timed else _SHARD_SCHEMA.remove(3)

        def batches(rows: int) -> Iterator[pa.RecordBatch]:
            return (batch for shard in read_shards(location) for batch in shard.select(schema.names).to_batches(rows))

        table = arrow_table(manifest.name, "shards", schema, batches)
        return layout_of(table, ReadOptions(missing=self._options.missing, layout="long"), self._pairs)

    def _nothing_read(self) -> OsdlError:
        names = ", ".join(source.name for source in self.report.sources[:3]) or "the files given"
        dropped = ", ".join(
            f"{count:,} {what}" for what, count in self.report.dropped.items() if count and "column" not in what
        )
        found = f", only {dropped}" if dropped else ""
        notes = "".join(f" {note}" for note in self.report.notes[:3])
        return OsdlError(
            f"There are no {'rows' if self._pairs else 'ratings'} in {names}{found}.{notes} "
            "Check that this is the right file, and that it is not empty."
        )
