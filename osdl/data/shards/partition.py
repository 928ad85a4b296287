"""Regrouping a stream of rows by their user, session or event id, in bounded memory."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from osdl.data.hashing import hash_texts

SHARD_ROWS = 500_000
_BUCKETS = 256  # by the top byte of the hash


def partition_by(column: str, batches: Iterable[pa.Table], spill_file: Path) -> Iterator[pa.Table]:
    """Tables of about SHARD_ROWS rows, in order of a column's hash. Rows with one value stay together and in order.

    Rows with a null are spread evenly. Every batch has been read by the time that the first table comes.
    """
    tables = runs(batches)
    first = next(tables, None)
    if first is None:
        return
    if len(first) < SHARD_ROWS:
        yield first
        return
    rows = 0
    with spill_file.open("wb") as sink, pa.ipc.new_file(sink, first.schema) as writer:
        for run in chain([first], tables):
            rows += len(run)
            for bucket in _buckets(run, column):
                writer.write_batch(bucket)
    with pa.OSFile(str(spill_file)) as source:
        spilled = pa.ipc.open_file(source)
        run_starts = range(0, spilled.num_record_batches, _BUCKETS)
        for low, high in pairwise(bucket_edges(rows)):
            pieces = [spilled.get_batch(start + each) for start in run_starts for each in range(low, high)]
            if len(table := pa.Table.from_batches(pieces)):
                yield table.combine_chunks()
    spill_file.unlink()


def bucket_edges(rows: int) -> np.ndarray:
    """The first bucket of each table that so many rows make, and then the number of buckets."""
    return np.linspace(0, _BUCKETS, min(-(-rows // SHARD_ROWS), _BUCKETS) + 1).astype(int)


def buckets_of(texts: pa.Array) -> np.ndarray:
    buckets = (hash_texts(texts.fill_null("")) >> np.uint64(56)).astype(np.uint8)
    buckets[np.asarray(texts.is_null())] = np.arange(texts.null_count) % _BUCKETS
    return buckets


def runs(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The batches, joined so that all but the last have at least SHARD_ROWS rows."""
    waiting: list[pa.Table] = []
    rows = 0
    for batch in batches:
        waiting.append(batch)
        rows += len(batch)
        if rows >= SHARD_ROWS:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, rows = [], 0
    if rows:
        yield pa.concat_tables(waiting).combine_chunks()


def _buckets(run: pa.Table, column: str) -> Iterator[pa.RecordBatch]:
    bucket = buckets_of(run[column].chunk(0))
    (ordered,) = run.take(np.argsort(bucket, kind="stable")).to_batches()
    ends = np.cumsum(np.bincount(bucket, minlength=_BUCKETS))
    for start, end in pairwise([0, *ends]):
        yield ordered.slice(start, end - start)
