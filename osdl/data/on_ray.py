"""Reading a log's files as Ray tasks, and grouping their rows by user with Ray Data. The rows stay on the cluster."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import ray
import ray.data

from osdl.core.system.s3 import is_s3
from osdl.core.system.tasks import say_stage
from osdl.data.grouping import in_source_order, regrouping_steps
from osdl.data.readers.report import Report
from osdl.data.readers.stream import RatingStream
from osdl.data.reading import Reading
from osdl.data.shards.partition import bucket_edges, buckets_of, runs
from osdl.distributed.cluster_state import living_nodes
from osdl.distributed.tasks import RETRIES

_BUCKET = "bucket"
_NODE_LABEL = "ray.io/node-id"
# A task of the shuffle asks for twice its input. With Ray's own 1 GiB, it would wait for ever on small nodes.
_SHUFFLE_TASK_BYTES = 128 * 2**20


@dataclass(frozen=True)
class SharedRows:
    """The `Loader` of a table of whole users in Ray's object store."""

    reference: Any

    def __call__(self, columns: Sequence[str] | None = None) -> pa.Table:
        table = in_source_order(ray.get(self.reference).drop_columns(_BUCKET))
        return table if columns is None else table.select(columns)


def _with_buckets(table: pa.Table, column: str) -> pa.Table:
    return table.append_column(_BUCKET, pa.array(buckets_of(table[column].combine_chunks()), pa.int16()))


def _first_column(columns: Sequence[str]) -> str:
    return next((column for column, _ in regrouping_steps(columns)), "user")


@ray.remote(max_retries=RETRIES)
def _read(part: str, stream: RatingStream, number: int, reading: Reading) -> Iterator[pa.Table | Reading]:
    """One file's rows, and last what was seen of them."""
    for run in runs(reading.batches({part: stream}, number)):
        yield _with_buckets(run.select(sorted(run.column_names)), _first_column(run.column_names))
    yield reading


@ray.remote(max_retries=RETRIES, num_returns=2)
def _regroup(table: pa.Table, step: Any, next_column: str) -> tuple[pa.Table, tuple[int, Report]]:
    table = step(in_source_order(table.drop_columns(_BUCKET)), report := Report())
    return _with_buckets(table, next_column), (len(table), report)


@ray.remote(num_cpus=0)
def _sees(paths: list[str]) -> bool:
    return all(map(os.path.exists, paths))


def _placement(streams: Sequence[RatingStream]) -> dict[str, Any]:
    """Files that only this node can see are read on it, even if it offers no CPU."""
    paths = sorted({path for stream in streams for path in stream.paths or () if not is_s3(path)})
    own, nodes = ray.get_runtime_context().get_node_id(), living_nodes()
    answers = [_sees.options(label_selector={_NODE_LABEL: node}).remote(paths) for node in nodes.keys() - {own}]
    return {} if all(ray.get(answers)) else {"label_selector": {_NODE_LABEL: own}, "num_cpus": int(own in nodes)}


@contextmanager
def _own_data_context() -> Iterator[None]:
    """Ray Data with no log or progress bars, and with small tasks."""
    logger, before = logging.getLogger("ray.data"), ray.data.DataContext.get_current()
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    (own := before.copy()).enable_progress_bars = False
    own.shuffle_input_batch_bytes = _SHUFFLE_TASK_BYTES
    try:
        with ray.data.DataContext.current(own):
            yield
    finally:
        logger.setLevel(level)


def _shuffled(tables: list[Any], rows: int) -> list[Any]:
    """As `partition_by`, for tables that have their buckets. A sort at fixed boundaries is made of plain tasks."""
    # Ray Data takes no boundaries to mean that it should choose its own, and the last edge is beyond every bucket.
    boundaries = bucket_edges(rows)[1:].tolist()
    with _own_data_context():
        shuffled = ray.data.from_arrow_refs(tables).sort(_BUCKET, boundaries=boundaries).materialize()
        blocks = (block for bundle in shuffled.iter_internal_ref_bundles() for block in bundle.blocks)
        return [block.ref for block in blocks if block.metadata.num_rows]


def grouped_on_ray(streams: Mapping[str, RatingStream], reading: Reading, at_once: int) -> list[SharedRows]:
    """As `grouped_by_user` of `reading.batches(streams)`. At most `at_once` files are being read at a time."""
    files = [(part, own) for part, stream in streams.items() for own in stream.split_up()]
    say_stage(f"Reading {len(files):,} file{'s' * (len(files) != 1)}")
    read, tasks, tables = _read.options(**_placement(list(streams.values()))), list[Any](), list[Any]()
    for number, (part, stream) in enumerate(files):
        if len(unfinished := _unfinished(tasks)) >= at_once:
            ray.wait(unfinished)
        tasks.append(read.remote(part, stream, number, Reading(reading.event_weights, reading.details)))
    for task in tasks:
        *own, seen = task
        reading.merge(ray.get(seen))
        tables += own
    for part, stream in streams.items():
        reading.report.merge(replace(stream.report, sources=[]))
        if not reading.times[part].rows:
            stream.report = reading.report
            raise stream.nothing_read()

    rows, steps = sum(each.rows for each in reading.times.values()), regrouping_steps(reading.columns)
    for (column, step), next_column in zip(steps, [*(column for column, _ in steps[1:]), "user"], strict=False):
        say_stage(f"Shuffling {rows:,} events by {column.replace('_', ' ')}")
        regrouped, outcomes = zip(
            *(_regroup.remote(x, step, next_column) for x in _shuffled(tables, rows)), strict=True
        )
        counts, reports = zip(*ray.get(list(outcomes)), strict=True)
        rows, tables = sum(counts), list(regrouped)
        for report in reports:
            reading.report.merge(report)
    say_stage(f"Shuffling {rows:,} events by user")
    return list(map(SharedRows, _shuffled(tables, rows)))


def _unfinished(tasks: list[Any]) -> list[Any]:
    ends = [task.completed() for task in tasks]
    return ray.wait(ends, num_returns=len(ends), timeout=0)[1] if ends else []
