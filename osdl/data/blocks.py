"""A log as blocks of whole users, of which only a few are in memory at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from osdl.core.system.s3 import is_s3
from osdl.data.shards.manifest import Shard
from osdl.data.shards.reading import verified_content
from osdl.data.shards.writer import GUEST
from osdl.data.store import open_folder

# Loads one table of whole users, with the columns that are named. Those of `grouped_by_user` take None for all.
Loader = Callable[[Any], pa.Table]
# Most items come up again in each block, so fewer and larger blocks spend less time on their ids.
BLOCK_ROWS = 4_000_000


@dataclass(frozen=True)
class Block:
    """`columns` and `understood` are those of the frame that `read_events` would give for the whole log."""

    loaders: Sequence[Loader]
    columns: Sequence[str]
    understood: dict[str, Any]

    def frame(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        frame = pa.concat_tables(load(columns or self.columns) for load in self.loaders).to_pandas()
        frame.attrs["understood"] = self.understood
        return frame


def in_blocks(loaders: Sequence[Loader], rows: int, columns: Sequence[str], understood: dict[str, Any]) -> list[Block]:
    """Blocks of about `BLOCK_ROWS`, from tables of like sizes that have so many `rows` together."""
    size = max(BLOCK_ROWS * len(loaders) // rows, 1)
    return [Block(loaders[first : first + size], columns, understood) for first in range(0, len(loaders), size)]


def _shard_rows(content: bytes, parts: Sequence[str], since: Any, columns: Sequence[str]) -> pa.Table:
    wanted = pc.field("split").isin(parts) & (pc.scalar(True) if since is None else pc.field("time") >= since)
    table = pq.ParquetFile(pa.BufferReader(content)).read([*{*columns, "split", *["time"] * (since is not None)}])
    return table.filter(wanted).select(columns)


@dataclass(frozen=True)
class ShardRows:
    """The `Loader` of a shard's rows in some `parts`, from the time `since` on."""

    location: str
    shard: Shard
    parts: Sequence[str]
    since: Any = None

    def __call__(self, columns: Sequence[str]) -> pa.Table:
        return self._with_content()(columns)

    def _with_content(self) -> "partial[pa.Table]":
        return partial(_shard_rows, verified_content(open_folder(self.location), self.shard), self.parts, self.since)

    def __reduce__(self) -> Any:
        """Another machine cannot see a local file, so that travels with its loader."""
        return (type(self), (*vars(self).values(),)) if is_s3(self.location) else self._with_content().__reduce__()


def _stored_rows(source: Path | bytes, columns: Sequence[str] | None) -> pa.Table:
    table = pa.ipc.open_file(source if isinstance(source, bytes) else pa.OSFile(str(source))).read_all()
    return table if columns is None else table.select(columns)


@dataclass(frozen=True)
class StoredRows:
    """The `Loader` of a table in a local file, which travels with it to another machine."""

    file: Path

    def __call__(self, columns: Sequence[str] | None) -> pa.Table:
        return _stored_rows(self.file, columns)

    def __reduce__(self) -> Any:
        return partial(_stored_rows, self.file.read_bytes()).__reduce__()


def stored(tables: Iterable[pa.Table], folder: Path) -> list[Loader]:
    """The loaders of tables that are written to this folder."""
    loaders: list[Loader] = []
    for number, table in enumerate(tables):
        with (
            (file := folder / f"users-{number}.arrow").open("wb") as sink,
            pa.ipc.new_file(sink, table.schema) as writer,
        ):
            writer.write_table(table)
        loaders.append(StoredRows(file))
    return loaders


def log_rows(load: Loader, columns: Sequence[str]) -> pa.Table:
    """Of a table from `grouped_by_user`: with the reader's names, and no user where there was a guest's stand-in."""
    table = load(["rating" if name == "weight" else name for name in columns]).rename_columns(list(columns))
    if "user" not in columns:
        return table
    users = pc.if_else(pc.starts_with(table["user"], GUEST), None, table["user"])
    return table.set_column(columns.index("user"), "user", users)
