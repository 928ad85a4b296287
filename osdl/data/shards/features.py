"""The item and user features that a shard folder holds, each table in one Parquet file."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from osdl.core.errors import OsdlError
from osdl.core.system.files import write_atomically
from osdl.core.tables.given_features import CELL_OPTIONS, CellOptions, GivenFeatures, parsed_kinds
from osdl.data.shards.manifest import FeatureFile
from osdl.data.shards.reading import read_manifest, verified_content
from osdl.data.store import open_folder


def write_features(folder: Path, role: str, frame: Any, kinds: Any) -> FeatureFile:
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise OsdlError(f"The table of {role}s has more than one column {twice[0]!r}. Rename or drop one.")
    sink = pa.BufferOutputStream()
    options = CellOptions.of(frame).to_dict()
    metadata = {CELL_OPTIONS: json.dumps(options)} if options else None
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(metadata)
    pq.write_table(table, sink, compression="zstd")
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
            frame = table.to_pandas(integer_object_nulls=True)
            frame.attrs[CELL_OPTIONS] = json.loads((table.schema.metadata or {}).get(CELL_OPTIONS.encode(), "{}"))
            given = replace(given, **{f"{role}s": frame, f"{role}_kinds": stored.kinds})
    return given
