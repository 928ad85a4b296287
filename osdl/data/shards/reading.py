"""Reading a shard folder, and checking that it is whole."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import EVENTS
from osdl.data.shards.manifest import MANIFEST_FILE, SHARD_FILE, UNFINISHED_FILE, Manifest, Shard
from osdl.data.store import Folder, open_folder
from osdl.event_store.locations import is_event_store


def _holds_shards(names: list[str]) -> bool:
    return any(name in (MANIFEST_FILE, UNFINISHED_FILE) or SHARD_FILE.fullmatch(name) for name in names)


def is_shard_folder(location: str | Path) -> bool:
    """Whether an ingest wrote here. `read_manifest` tells whether it finished."""
    return not is_event_store(location) and _holds_shards(open_folder(location).names())


def _manifest_of(folder: Folder) -> Manifest:
    names = folder.names()
    if MANIFEST_FILE in names:
        return Manifest.from_json(folder.read(MANIFEST_FILE), str(folder))
    if _holds_shards(names):
        raise OsdlError(f"{folder} is an incomplete ingest: it has no {MANIFEST_FILE}. Run `osdl ingest` again.")
    if folder.is_file():
        raise OsdlError(f"{folder} is a file, not a folder of shards. Make them with `osdl ingest {folder} --out DIR`.")
    raise OsdlError(f"There are no shards in {folder}. Make them with `osdl ingest SOURCE --out {folder}`.")


def read_manifest(location: str | Path) -> Manifest:
    return _manifest_of(open_folder(location))


def check_holds_ratings(manifest: Manifest, name: str) -> None:
    if manifest.feedback == EVENTS:
        raise OsdlError(
            f"{name} is a log of events, and this needs ratings. To learn from a log, use `osdl fit` or `osdl sweep`."
        )


def verified_content(folder: Folder, shard: Shard) -> bytes:
    fix = "Restore it, or run `osdl ingest` again with the same sources and seed."
    try:
        content = folder.read(shard.file)
    except FileNotFoundError:
        raise OsdlError(f"The shard {shard.file} is missing from {folder}. {fix}") from None
    if hashlib.sha256(content).hexdigest() != shard.sha256:
        raise OsdlError(f"The shard {shard.file} in {folder} is damaged: its checksum is wrong. {fix}")
    return content


def verify_shards(location: str | Path) -> Manifest:
    """The manifest, once every shard has matched its checksum."""
    folder = open_folder(location)
    manifest = _manifest_of(folder)
    for shard in manifest.files:
        verified_content(folder, shard)
    return manifest


def read_shards(
    location: str | Path, columns: Sequence[str] | None = None, *, encoded: bool = False
) -> Iterator[pa.Table]:
    """Each shard's user, item, rating or weight, split, any time, and the manifest's `extra_columns`.

    A user's rows are adjacent, and users come shuffled. A user's events are in order of time, and then as they came.
    A session that never signs in has null for its user, and its rows are adjacent too.
    With `encoded`, columns of text come as Arrow dictionaries, which are far smaller.
    """
    folder = open_folder(location)
    manifest = _manifest_of(folder)
    texts = ["user", "item", "split", *manifest.extra_columns] if encoded else None
    if "rating" in (columns or ()):
        check_holds_ratings(manifest, str(location))
    for shard in manifest.shards:
        file = pq.ParquetFile(pa.BufferReader(verified_content(folder, shard)), read_dictionary=texts)
        # Each thread would keep a pool of freed memory.
        yield file.read(columns, use_threads=not encoded)
