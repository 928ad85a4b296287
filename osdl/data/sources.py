"""From what the user names as data to a folder of shards, ingesting only when that is needed."""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from osdl.core.errors import OsdlError
from osdl.core.system.s3 import is_s3
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.core.version import __version__
from osdl.data.demo import is_demo_table
from osdl.data.ingest import built_in_name, data_set_name, ingest, listed
from osdl.data.jester import JesterUnavailableError
from osdl.data.readers.formats.containers import files_in
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.sources.given import is_path
from osdl.data.shards import is_shard_folder, read_manifest, verify_shards
from osdl.data.shards.manifest import FORMAT_VERSION, Manifest
from osdl.data.splitting.options import SplitOptions
from osdl.data.summary import describe
from osdl.event_store.locations import is_database, is_event_store

Say = Callable[[str], None]


def prepare(
    data: Any,
    folder: Path,
    *,
    seed: int = 0,
    options: ReadOptions | None = None,
    split: SplitOptions | None = None,
    say: Say,
    facts: GivenFeatures = NONE_GIVEN,
) -> str:
    """The location of shards for `data`, which is whatever `ingest` reads, or shards. New ones go under `folder`.

    With no data it is Jester or, failing that, the demo.
    """
    options, split = options or ReadOptions(), split or SplitOptions()
    sources = [] if data is None else [os.fspath(each) if is_path(each) else each for each in listed(data)]
    ingest_once = partial(
        _ingest_once, folder=Path(folder), seed=seed, options=options, split=split, say=say, facts=facts
    )
    if not sources:
        try:
            return ingest_once(["jester"])
        except JesterUnavailableError as error:
            say(f"{error}\nUsing `demo` instead. Its ratings are synthetic, so results are not Jester's.")
            return ingest_once(["demo"])
    first = sources[0]
    if len(sources) == 1 and is_path(first) and not built_in_name(sources) and is_shard_folder(first):
        manifest = read_manifest(first)
        _check_nothing_to_change(first, manifest, options, split)
        if facts.tables:
            raise OsdlError(
                f"{first} holds finished shards, to which no features can be added. "
                f"Give them to `osdl ingest {first} --out NEW_FOLDER`."
            )
        say(describe(manifest))
        return str(first)
    return ingest_once(sources)


def _check_nothing_to_change(location: str, manifest: Manifest, options: ReadOptions, split: SplitOptions) -> None:
    if options not in (ReadOptions(), ReadOptions(scale=manifest.scale)):
        raise OsdlError(
            f"{location} holds finished shards, which reading options cannot change. "
            "Leave the options out, or give them to `osdl ingest`."
        )
    other_split = not split.is_default and (split.given or not split.to_dict().items() <= manifest.splitting.items())
    if other_split or split.target not in (None, manifest.target):
        raise OsdlError(
            f"{location} holds finished shards, which are already split in another way. Leave the split options out, "
            f"or give them to `osdl ingest {location} --out NEW_FOLDER`."
        )


def _ingest_once(
    sources: list[Any],
    *,
    folder: Path,
    seed: int,
    options: ReadOptions,
    split: SplitOptions,
    say: Say,
    facts: GivenFeatures,
) -> str:
    folder.mkdir(parents=True, exist_ok=True)
    ingest_to: Callable[[Path], Manifest] = partial(
        ingest, sources, seed=seed, options=options, split=split, say=say, **vars(facts)
    )
    if recipe := _recipe(sources, seed, options, split, facts):
        out = folder / f"{data_set_name(sources)}-{recipe}"
        with _locked(out, say):
            manifest = _intact(out, say) or ingest_to(out)
    else:
        # What a frame or a pipe holds is known only once it is read, so its shards are named afterwards.
        with tempfile.TemporaryDirectory(prefix=".unnamed-", dir=folder) as scratch:
            manifest = ingest_to(fresh := Path(scratch, "shards"))
            out = folder / f"{manifest.name}-{hashlib.sha256(json.dumps(manifest.to_dict()).encode()).hexdigest()[:12]}"
            with _locked(out, say):
                if not _intact(out, say):
                    if out.exists():
                        out.rename(Path(scratch, "damaged"))
                    fresh.rename(out)
    say(describe(manifest))
    return str(out)


@contextmanager
def _locked(out: Path, say: Say) -> Iterator[None]:
    lock = FileLock(out.with_name(f".{out.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say("Waiting for another process that is ingesting the same data.")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _intact(out: Path, say: Say) -> Manifest | None:
    if out.exists():
        try:
            return verify_shards(out)
        except OsdlError:
            say(f"The shards kept in {out} are damaged, so they are made again.")
    return None


def _recipe(
    sources: list[Any], seed: int, options: ReadOptions, split: SplitOptions, facts: GivenFeatures
) -> str | None:
    """A digest of everything that decides what an ingest writes, if that can be known beforehand."""
    built_in = built_in_name(sources)
    parts = [[] if built_in else sources, *map(listed, split.given.values())]
    parts += [[table] for table, _ in facts.tables.values()]
    digests = [[_digest(source) for source in part] for part in parts]
    if not all(all(part) for part in digests):
        return None
    recipe = (
        __version__,
        FORMAT_VERSION,
        built_in,
        seed,
        options,
        split.to_dict(),
        digests,
        *((role, kinds) for role, (_, kinds) in facts.tables.items()),
    )
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]


def _digest(source: Any) -> str | None:
    if not is_path(source) or is_event_store(source) or is_database(source):
        return None
    if is_demo_table(source):
        return os.fspath(source)
    if is_shard_folder(source):
        manifest = read_manifest(source)
        return repr((manifest.fingerprint, manifest.shards))  # the fingerprint leaves out the times
    if is_s3(source):
        return None
    path, digest = Path(os.path.expanduser(source)), hashlib.sha256()
    for file in files_in(path) if path.is_dir() else [path]:
        if not file.is_file():  # a pipe can be read only once, and the reader reports a missing file
            return None
        with file.open("rb") as stream:
            # The whole relative name, as the folders of partitioned Parquet hold values.
            name = file.relative_to(path) if path.is_dir() else file.name
            digest.update(os.fsencode(name) + hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()
