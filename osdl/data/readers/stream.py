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
from osdl.data.readers.containers import files_of
from osdl.data.readers.formats.typed import arrow_table, memory_table
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.layouts.wide import WideLayout
from osdl.data.readers.marks import ScaleWatch
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import TITLE_ROWS, Report, Source
from osdl.data.readers.selection import layouts_in
from osdl.data.readers.times import TIME, Need, TimeParser
from osdl.data.shards import is_shard_folder, read_manifest, read_shards
from osdl.data.store import is_s3

_SHARD_SCHEMA = pa.schema({"user": pa.string(), "item": pa.string(), "rating": pa.float64(), "time": TIME})


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def several(source: Any) -> list[Any]:
    """The sources in a source. A list of plain rows is one table."""
    if isinstance(source, Iterator):
        source = list(source)
    is_list = isinstance(source, list | tuple)
    if is_list and source and all(is_path(each) or isinstance(each, pd.DataFrame | pa.Table) for each in source):
        return list(source)
    return [source]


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
        watch = ScaleWatch(self._options.scale, self.report)
        rows, rows_numbered, numbered = 0, 0, set()
        for number, layout in enumerate(each for source in self._sources for each in self._layouts(source)):
            table = layout.outline.table
            described = Source(table.name, table.form, *layout.describe(), table.unit)
            self.report.sources.append(described)
            self.report.dropped[TITLE_ROWS] += layout.outline.titles
            numbered.add(isinstance(layout, WideLayout) and layout.id_column is None)
            if len(numbered) > 1:
                raise OsdlError(
                    f"Of {self.report.sources[0].name} and {table.name}, only one has user ids, so their "
                    "users cannot be matched. Give both a column of ids, or read them apart."
                )
            if isinstance(layout, WideLayout):
                layout.rows_numbered = rows_numbered
            for batch in self._timed(layout, number):
                if self._check_marks and (table.form != "shards" or self._options.scale):
                    watch.add(batch, number)
                rows += len(batch)
                yield batch.append_column("source", pa.array(np.full(len(batch), number, np.int32)))
            if isinstance(layout, WideLayout):
                rows_numbered = layout.rows_numbered
            described.form = table.form
            for note in table.notes():
                self.report.note(note)
        if not rows:
            raise self._nothing_read()
        watch.check()

    def _timed(self, layout: Layout, source: int) -> Iterator[pa.Table]:
        parser = TimeParser(
            need=self._times, date_order=self._options.date_order, all_texts=layout.all_time_texts, report=self.report
        )
        for batch in layout.batches(self.report):
            place = partial(self._place, source, batch["line"])
            yield batch.add_column(3, "time", parser.parse(batch["time_text"].combine_chunks(), place))

    def _place(self, source: int, lines: pa.ChunkedArray, row: int) -> str:
        return self.report.place(source, lines[row].as_py())

    def _layouts(self, source: Any) -> Iterator[Layout]:
        if not is_path(source):
            yield layout_of(memory_table(source, self._options), self._options, self._pairs)
        elif is_shard_folder(source) or is_s3(source):
            yield self._shards(source)
        else:
            files = files_of(Path(os.path.expanduser(source)))
            yield from layouts_in(files, self._options, self._pairs, self.report)

    def _shards(self, location: str | Path) -> Layout:
        manifest = read_manifest(location)
        self.synthetic |= manifest.synthetic
        self.inherited_scale = manifest.scale if len(self._sources) == 1 else None

        def batches(rows: int) -> Iterator[pa.RecordBatch]:
            for shard in read_shards(location):
                times = shard["time"] if "time" in shard.column_names else pa.nulls(len(shard), TIME)
                yield from shard.select(["user", "item", "rating"]).append_column("time", times).to_batches(rows)

        untimed = "none" if str(self._options.time_column).lower() == "none" else None
        table = arrow_table(manifest.name, "shards", _SHARD_SCHEMA, batches)
        return layout_of(table, ReadOptions(missing=self._options.missing, time_column=untimed), self._pairs)

    def _nothing_read(self) -> OsdlError:
        names = ", ".join(source.name for source in self.report.sources[:3]) or "the files given"
        dropped = ", ".join(f"{count:,} {what}" for what, count in self.report.dropped.items() if count)
        found = f", only {dropped}" if dropped else ""
        notes = "".join(f" {note}" for note in self.report.notes[:3])
        return OsdlError(
            f"There are no {'rows' if self._pairs else 'ratings'} in {names}{found}.{notes} "
            "Check that this is the right file, and that it is not empty."
        )
