"""Writing files so that a reader sees all of one or none of it."""

import os
import shutil
import uuid
from collections.abc import Iterator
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
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str, *, sync: bool = True) -> None:
    with atomic_file(path, sync=sync) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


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
