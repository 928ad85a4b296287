"""Assigning the rows of whole users to training, validation and test, after dropping repeated ratings."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.system.tasks import map_tasks
from osdl.core.tables.event_weights import kinds_note
from osdl.core.tables.feedback import EVENTS, is_detail, kind_text
from osdl.data.blocks import Loader, stored
from osdl.data.readers.cells.repeats import keep_latest, pair_codes
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import TEXT, shown
from osdl.data.reading import Reading, Times
from osdl.data.splitting.by_hash import at_random
from osdl.data.splitting.by_time import Timeline, by_time, by_user_time, has_timeline, time_text
from osdl.data.splitting.options import SPLITS, TRAIN, SplitOptions

_PART_NAMES = ("training", "validation", "test")


@dataclass(frozen=True, kw_only=True)
class Division:
    """A function that adds the column `split` to a table of whole users. Rows given as validation or test stay so.

    Attributes:
        columns: those that shards keep.
        starts: in a split by time, the first moments of validation and test.
        targets: the kinds of the target, as the log spells them.
    """

    split: SplitOptions
    seed: int
    is_log: bool
    columns: list[str]
    starts: list[int]
    targets: list[str]

    def __call__(self, table: pa.Table) -> pa.Table:
        splits, shares = table["split"].to_numpy().copy(), self.split.shares
        undivided = splits == TRAIN
        main = table if undivided.all() else table.filter(undivided)
        if len(main) and self.split.method == "time":
            splits[undivided] = by_time(main, self.starts)
        elif len(main) and self.split.method == "user-time":
            splits[undivided] = by_user_time(main, shares, self._are_targets(main), whole_baskets=self.is_log)
        elif len(main):
            splits[undivided] = np.where(self._are_targets(main), at_random(main, self.seed, shares), TRAIN)
        return table.select(self.columns).append_column("split", pa.array(splits))

    def _are_targets(self, table: pa.Table) -> np.ndarray:
        if not self.split.target:
            return np.ones(len(table), bool)
        return np.asarray(pc.is_in(table["event"], pa.array(self.targets, TEXT)))


class Splitter:
    """Chooses and checks the split method, once all rows are read. `record` is then the manifest's `splitting`."""

    def __init__(
        self, reading: Reading, feedback: str, split: SplitOptions, *, seed: int, options: ReadOptions, scratch: Path
    ) -> None:
        self.report, self.record = reading.report, split.to_dict()
        self._reading, self._split, self._seed, self._options, self._scratch = reading, split, seed, options, scratch
        self._feedback, self._is_log = feedback, feedback == EVENTS

    def applied_weights(self) -> dict[str, float] | None:
        """The weights of kinds that are multiplied into a log's weights: those given, or those of all the sources."""
        inherited = self.report.sources[0].event_weights
        if not self._options.event_weights and any(each.event_weights != inherited for each in self.report.sources):
            self.report.note("The kinds are weighted in only some of the sources. To weigh all, pass --event-weights.")
            return None
        return (self._options.event_weights or inherited) if self._is_log else None

    def divided(self, by_user: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """The tables of `grouped_by_user`, split, and with only the columns that shards keep."""
        tables = chain([first := next(by_user)], by_user)  # every batch has been seen by the time that it comes
        self._settle_method(first)
        if self._split.method != "time":
            return map(self._division([]), map(self._without_repeats, tables))
        # Where the parts start is known only once every repeat is out, so the tables wait on disk.
        loaders = stored(map(self._without_repeats, tables), self._scratch)
        return map(self._division(loaders), (load(None) for load in loaders))

    def division_of(self, loaders: Sequence[Loader]) -> Division:
        """The `Division` of a log whose tables are loaded by tasks, which then apply it themselves."""
        (first,) = map_tasks(_first_times, loaders[:1])
        self._settle_method(first)
        return self._division(loaders)

    def _settle_method(self, sample: pa.Table) -> None:
        """Choose the default method, and refuse what cannot be split as asked. `sample` has some whole users."""
        self._check_kinds()
        split, times = self._split, self._reading.times["train"]
        follows_times = self._is_log and split.method is None and split.validation is None and len(times.ends) > 1
        if split.by_time or follows_times:
            asker = "A split by time" if follows_times else f"--split {split.method}"
            _check_times(times, asker, self.report.sources[0].name, self._feedback[:-1])
        if follows_times:
            method = "time" if has_timeline(sample.filter(sample["split"].to_numpy() == TRAIN)) else "user-time"
            self._split = replace(split, method=method)
        self.record = self._split.to_dict()

    def _division(self, loaders: Iterable[Loader]) -> Division:
        reading, starts = self._reading, []
        if self._split.method == "time":
            timeline = Timeline(self._scratch)
            for times in map_tasks(_undivided_times, loaders):
                timeline.add(times)
            starts = timeline.starts(self._split.shares)
            self.record["starts"] = dict(zip(SPLITS[1:], map(time_text, starts), strict=False))
        columns = ["user", "item", "rating", *["time"] * reading.is_timed, *["event"] * bool(reading.kinds)]
        return Division(
            split=self._split,
            seed=self._seed,
            is_log=self._is_log,
            columns=[*columns, *filter(is_detail, reading.columns)],
            starts=starts,
            targets=[kind for kind in reading.kinds if kind_text(kind) in (self._split.target or ())],
        )

    def _check_kinds(self) -> None:
        """Refuse a target that the log lacks. With no target and no weights, note that all kinds count the same."""
        kinds, name = sorted(set(map(kind_text, self._reading.kinds))), self.report.sources[0].name
        if self._split.target and not kinds:
            raise OsdlError(f"{name} has no column of kinds for --target. Name it with --event-column.")
        if lacking := [kind for kind in self._split.target or () if kind not in kinds]:
            raise OsdlError(
                f"{name} has no event of the kind '{shown(lacking[0])}', for --target. "
                f"Its kinds are {shown(', '.join(kinds), 300)}."
            )
        weighted = self._options.event_weights or any(source.event_weights for source in self.report.sources)
        note = kinds_note(kinds)
        if note and not (weighted or self._split.target):
            self.report.note(note)

    def _without_repeats(self, table: pa.Table) -> pa.Table:
        if self._is_log:
            return table
        if self._split.given:
            self._check_no_pair_in_two_parts(table)
        return keep_latest(table, self.report, self._options)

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


def _first_times(load: Loader) -> pa.Table:
    """Each user's earliest time in each part."""
    firsts = load(["user", "split", "time"]).group_by(["user", "split"]).aggregate([("time", "min")])
    return firsts.rename_columns({"time_min": "time"})


def _undivided_times(load: Loader) -> pa.Table:
    table = load(["split", "time"])
    return table.select(["time"]).filter(table["split"].to_numpy() == TRAIN)


def _check_times(times: Times, flag: str, source: str, row: str) -> None:
    if times.absent == times.rows:
        raise OsdlError(
            f"{flag} needs the time of every {row}, but there are no times in {source}. "
            "Name their column with --time-column, or use --split random."
        )
    if times.absent:
        raise OsdlError(
            f"{flag} needs the time of every {row}, but {times.absent:,} of {times.rows:,} have none, the first at "
            f"{times.first_absent}. Fill in their times or take them out, or use --split random."
        )
    if len(times.ends) < 2:
        raise OsdlError(
            f"{flag} needs times that differ, but every {row} in {source} has the same one. "
            "Name another column with --time-column, or use --split random."
        )
