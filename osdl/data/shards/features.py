"""The item and user features that a shard folder holds, each table in one Parquet file."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from osdl.core.errors import OsdlError
from osdl.core.system.files import write_atomically
from osdl.core.tables.given_features import GivenFeatures, parsed_kinds
from osdl.data.shards.manifest import FeatureFile
from osdl.data.shards.reading import read_manifest, verified_content
from osdl.data.store import open_folder


def write_features(folder: Path, role: str, frame: Any, kinds: Any) -> FeatureFile:
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise OsdlError(f"The table of {role}s has more than one column {twice[0]!r}. Rename or drop one.")
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(), sink, compression="zstd"
    )
    content = sink.getvalue().to_pybytes()
    checksum = hashlib.sha256(content).hexdigest()
    name = f"_{role}s-{checksum[:8]}.parquet"
    write_atomically(folder / name, content)
    return FeatureFile(name, len(frame), checksum, parsed_kinds(kinds, role))


def with_stored_features(given: GivenFeatures, location: str | Path) -> GivenFeatures:
    """`given`, with the shards' own table in place of each that it lacks."""
    for role, stored in read_manifest(location).facts.items():
        if role not in given.tables:
            table = pq.ParquetFile(pa.BufferReader(verified_content(open_folder(location), stored))).read()
            changes = {f"{role}s": table.to_pandas(integer_object_nulls=True), f"{role}_kinds": stored.kinds}
            given = replace(given, **changes)
    return given
