"""Writing files so that a reader sees all of one or none of it."""

import errno
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_file(path: Path, *, sync: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends well.

    `sync=False` survives a killed process but not a power cut: use it for what can be computed again.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            with suppress(OSError):  # a file that only its owner could read stays so
                shutil.copymode(path, partial)
            yield stream
            if sync:
                stream.flush()
                os.fsync(stream.fileno())
        partial.replace(path)
        if sync:
            sync_to_disk([path.parent])
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str, *, sync: bool = True) -> None:
    with atomic_file(path, sync=sync) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def sync_to_disk(paths: Iterable[Path]) -> None:
    """Make files' contents, and the names in folders, survive a power cut."""
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            # Some file systems cannot sync, and a folder may be writable without being readable.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES):
                raise


def make_folder(folder: Path) -> None:
    """With the folders above it, so that all survive a power cut."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    sync_to_disk(each.parent for each in missing)


def is_whole_archive(path: Path) -> bool:
    """Whether a zip file, such as a model's, is there and passes its own checksums."""
    if not path.is_file():
        return False
    faults = zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError
    with path.open("rb") as stream, suppress(*faults), zipfile.ZipFile(stream) as archive:
        return archive.testzip() is None
    return False


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Wait for others who lock this folder. Unlike a file in it, it is never replaced, and it leaves nothing behind."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def cache_folder() -> Path:
    """Where downloads and other replaceable files of this user go."""
    if chosen := os.environ.get("OSDL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "osdl"
