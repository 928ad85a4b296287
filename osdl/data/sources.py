"""From what the user names as data to a folder of shards, ingesting only when that is needed."""

import hashlib
import os
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from osdl.core.errors import OsdlError
from osdl.core.version import __version__
from osdl.data.ingest import built_in_name, data_set_name, ingest
from osdl.data.jester import JesterUnavailableError
from osdl.data.readers.containers import files_in
from osdl.data.readers.options import ReadOptions
from osdl.data.shards import is_shard_folder, read_manifest, verify_shards
from osdl.data.shards.manifest import FORMAT_VERSION
from osdl.data.store import is_s3
from osdl.data.summary import describe


def prepare(
    data: Sequence[str] | None,
    folder: Path,
    *,
    seed: int = 0,
    options: ReadOptions | None = None,
    say: Callable[[str], None],
) -> str:
    """The location of shards for `data`. With no data it is Jester or, failing that, the demo."""
    options = options or ReadOptions()
    sources = [data] if isinstance(data, str) else list(data or [])
    if not sources:
        try:
            return _ingest_once(["jester"], folder, seed, options, say)
        except JesterUnavailableError as error:
            say(f"{error}\nUsing `demo` instead. Its ratings are synthetic, so results are not Jester's.")
            return _ingest_once(["demo"], folder, seed, options, say)
    first = sources[0]
    if len(sources) == 1 and not built_in_name(sources) and (is_s3(first) or is_shard_folder(first)):
        manifest = read_manifest(first)
        if options not in (ReadOptions(), ReadOptions(scale=manifest.scale)):
            raise OsdlError(
                f"{first} holds finished shards, which reading options cannot change. "
                "Leave the options out, or give them to `osdl ingest`."
            )
        say(describe(manifest))
        return str(first)
    return _ingest_once(sources, folder, seed, options, say)


def _ingest_once(sources: list[str], folder: Path, seed: int, options: ReadOptions, say: Callable[[str], None]) -> str:
    out = Path(folder) / f"{data_set_name(sources)}-{_recipe(sources, seed, options)}"
    out.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out.with_name(f".{out.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say("Waiting for another process that is ingesting the same data.")
        lock.acquire()
    try:
        manifest = None
        if out.exists():
            try:
                manifest = verify_shards(out)
            except OsdlError:
                say(f"The shards kept in {out} are damaged, so they are made again.")
        manifest = manifest or ingest(sources, out, seed=seed, options=options, say=say)
    finally:
        lock.release()
    say(describe(manifest))
    return str(out)


def _recipe(sources: list[str], seed: int, options: ReadOptions) -> str:
    """A digest of everything that decides what an ingest writes."""
    built_in = built_in_name(sources)
    digest = hashlib.sha256(repr((__version__, FORMAT_VERSION, built_in, seed, options)).encode())
    for source in [] if built_in else sources:
        if is_s3(source) or is_shard_folder(source):
            digest.update(read_manifest(source).fingerprint.encode())
            continue
        path = Path(os.path.expanduser(source))
        for file in files_in(path) if path.is_dir() else [path]:
            if not file.is_file():  # a pipe can be read only once, and the reader reports a missing file
                return uuid.uuid4().hex[:12]
            with file.open("rb") as stream:
                digest.update(os.fsencode(file.name) + hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:12]
