"""From streams of ratings to tables of whole users, in which each row has its split and no pair is rated twice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.event_weights import kinds_note
from osdl.core.tables.feedback import EVENTS, is_detail, kind_text
from osdl.data.readers.cells.kinds import with_kinds_weighed
from osdl.data.readers.cells.repeats import keep_latest, pair_codes
from osdl.data.readers.layouts.id_cells import with_nulls
from osdl.data.readers.options import ReadOptions, column_option
from osdl.data.readers.report import Report
from osdl.data.readers.stream import RatingStream
from osdl.data.readers.table import TEXT, shown
from osdl.data.splitting.by_hash import at_random
from osdl.data.splitting.by_time import Timeline, by_time, by_user_time, has_timeline, time_text
from osdl.data.splitting.options import SPLITS, TRAIN, SplitOptions

_PART_NAMES = ("training", "validation", "test")


class Splitter:
    """`streams` are named by their part. That of "train" is divided, and the others stay as they are given.

    `report` and `record`, which is the manifest's `splitting`, are complete once the tables have run out.
    """

    def __init__(
        self,
        streams: Mapping[str, RatingStream],
        split: SplitOptions,
        *,
        seed: int,
        options: ReadOptions,
        scratch: Path,
    ) -> None:
        self.report = Report()
        self.record = split.to_dict()
        self._streams, self._split, self._seed, self._options, self._scratch = streams, split, seed, options, scratch
        self._timed = False
        self._columns: list[str] = []  # of the first batch
        self._kinds: set[str] = set()  # of the events that are divided
        self._is_log = streams["train"].feedback == EVENTS
        self._follows_times = self._is_log and split.method is None and split.validation is None

    def applied_weights(self) -> dict[str, float] | None:
        """The weights of kinds that are multiplied into a log's weights: those given, or those of all the sources."""
        inherited = self.report.sources[0].event_weights
        if not self._options.event_weights and any(each.event_weights != inherited for each in self.report.sources):
            self.report.note("The kinds are weighted in only some of the sources. To weigh all, pass --event-weights.")
            return None
        return (self._options.event_weights or inherited) if self._is_log else None

    def batches(self) -> Iterator[pa.Table]:
        """Every stream's rows, each with the part that it came as."""
        for part, stream in self._streams.items():
            earlier_sources, times = len(self.report.sources), _Times()
            batches = stream.batches()
            if self._is_log and self._options.event_weights:
                batches = with_kinds_weighed(batches, self._options.event_weights, stream.report)
            for batch in batches:
                times.add(batch, stream.report)
                if self._is_log:
                    batch = self._checked_events(batch, part, stream.report)
                sources = pa.array(batch["source"].to_numpy() + np.int32(earlier_sources))
                batch = batch.set_column(batch.column_names.index("source"), "source", sources)
                yield batch.append_column("split", pa.array(np.full(len(batch), SPLITS.index(part), np.int8)))
            self._timed |= times.absent < times.rows
            if part == "train":
                self._check_kinds(stream.report)
                self._follows_times &= len(times.ends) > 1
                if self._split.by_time or self._follows_times:
                    asker = "A split by time" if self._follows_times else f"--split {self._split.method}"
                    times.check(asker, stream.report.sources[0].name, stream.feedback[:-1])
            self.report.sources += stream.report.sources
            self.report.dropped.update(stream.report.dropped)
            for note in stream.report.notes:
                self.report.note(note)

    def _checked_events(self, batch: pa.Table, part: str, report: Report) -> pa.Table:
        """The batch, with null for an empty kind. It must have the columns of the batches before it."""
        self._columns = self._columns or batch.column_names
        if differing := sorted({*self._columns} ^ {*batch.column_names}):
            raise OsdlError(
                f"Only some of the sources have the column '{differing[0]}'. Name it with "
                f"--{column_option(differing[0])}, so that it is read from all of them."
            )
        kinds = with_nulls(batch["event"], [""])
        if part == "train":
            self._kinds.update(pc.unique(kinds).drop_null().to_pylist())
        return batch.select(self._columns).set_column(self._columns.index("event"), "event", kinds)

    def _check_kinds(self, report: Report) -> None:
        """Refuse a target that the log lacks. With no target and no weights, note that all kinds count the same."""
        kinds, name = sorted(set(map(kind_text, self._kinds))), report.sources[0].name
        if self._split.target and not kinds:
            raise OsdlError(f"{name} has no column of kinds for --target. Name it with --event-column.")
        if lacking := [kind for kind in self._split.target or () if kind not in kinds]:
            raise OsdlError(
                f"{name} has no event of the kind '{shown(lacking[0])}', for --target. "
                f"Its kinds are {shown(', '.join(kinds), 300)}."
            )
        weighted = self._options.event_weights or any(source.event_weights for source in report.sources)
        note = kinds_note(kinds)
        if note and not (weighted or self._split.target):
            report.note(note)

    def _targets(self, table: pa.Table) -> np.ndarray:
        """Which rows are of a target kind. With no target, all are."""
        if not self._split.target:
            return np.ones(len(table), bool)
        spellings = [kind for kind in self._kinds if kind_text(kind) in self._split.target]
        return np.asarray(pc.is_in(table["event"], pa.array(spellings, TEXT)))

    def divided(self, by_user: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """The batches, once they are regrouped into whole users, with only the columns that shards keep."""
        tables: Iterator[pa.Table] = map(self._without_repeats, by_user)
        first = next(tables)  # a random sample of the users, which comes when every batch has been seen
        if self._follows_times:
            method = "time" if has_timeline(first.filter(first["split"].to_numpy() == TRAIN)) else "user-time"
            self._split = replace(self._split, method=method)
        tables, shares, self.record = chain([first], tables), self._split.shares, self._split.to_dict()
        if self._split.method == "time":
            tables, starts = self._with_starts(tables)
            self.record["starts"] = dict(zip(SPLITS[1:], map(time_text, starts), strict=False))
        for table in tables:
            splits = table["split"].to_numpy().copy()
            undivided = splits == TRAIN
            main = table if undivided.all() else table.filter(undivided)
            if len(main) and self._split.method == "time":
                splits[undivided] = by_time(main, starts)
            elif len(main) and self._split.method == "user-time":
                splits[undivided] = by_user_time(main, shares, self._targets(main), whole_baskets=self._is_log)
            elif len(main):
                splits[undivided] = np.where(self._targets(main), at_random(main, self._seed, shares), TRAIN)
            yield table.drop_columns("split").append_column("split", pa.array(splits))

    def _without_repeats(self, table: pa.Table) -> pa.Table:
        kept = ["user", "item", "rating", "split", *["time"] * self._timed]
        if self._is_log:
            return table.select([*kept, *["event"] * bool(self._kinds), *filter(is_detail, table.column_names)])
        if self._split.given:
            self._check_no_pair_in_two_parts(table)
        return keep_latest(table, self.report, self._options).select(kept)

    def _with_starts(self, tables: Iterator[pa.Table]) -> tuple[Iterator[pa.Table], list[int]]:
        """Where the parts start is known only once every repeat is out, so the tables wait on disk."""
        timeline, waiting = Timeline(self._scratch), []
        for number, table in enumerate(tables):
            timeline.add(table.select(["time"]).filter(table["split"].to_numpy() == TRAIN))
            waiting.append(self._scratch / f"waiting-{number}.arrow")
            with waiting[-1].open("wb") as sink, pa.ipc.new_file(sink, table.schema) as writer:
                writer.write_table(table)
        return map(_take_back, waiting), timeline.starts(self._split.shares)

    def _check_no_pair_in_two_parts(self, table: pa.Table) -> None:
        rows = pd.DataFrame({"pair": pair_codes(table), "part": table["split"].to_numpy()}).drop_duplicates()
        if (again := rows.duplicated("pair")).any():
            first, second = (int(row) for row in rows.index[rows["pair"] == rows["pair"][again].iloc[0]][:2])
            one, other = (
                f"{_PART_NAMES[rows['part'][row]]} ({self.report.place_in(table, row)})" for row in (first, second)
            )
            more = f", and so are at least {again.sum() - 1:,} more pairs" if again.sum() > 1 else ""
            raise OsdlError(
                f"The user '{table['user'][first]}' and the item '{table['item'][first]}' are in both {one} and "
                f"{other}{more}. A model cannot be judged on ratings that it has seen. Take such pairs out of one of "
                "the two, or give all the files as sources and let osdl split them."
            )


@dataclass
class _Times:
    """What is seen of a stream's times."""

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

    def check(self, flag: str, source: str, row: str) -> None:
        if self.absent == self.rows:
            raise OsdlError(
                f"{flag} needs the time of every {row}, but there are no times in {source}. "
                "Name their column with --time-column, or use --split random."
            )
        if self.absent:
            raise OsdlError(
                f"{flag} needs the time of every {row}, but {self.absent:,} of {self.rows:,} have none, the first at "
                f"{self.first_absent}. Fill in their times or take them out, or use --split random."
            )
        if len(self.ends) < 2:
            raise OsdlError(
                f"{flag} needs times that differ, but every {row} in {source} has the same one. "
                "Name another column with --time-column, or use --split random."
            )


def _take_back(path: Path) -> pa.Table:
    with pa.OSFile(str(path)) as source:
        table = pa.ipc.open_file(source).read_all()
    path.unlink()
    return table
