"""Writing files so that a reader sees all of one or none of it, and only where the user meant them to go."""

import errno
import os
import re
import shutil
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from osdl.core.errors import OsdlError
from osdl.core.system.s3 import S3File, is_s3

PARTIAL_FILE = re.compile(r"\.[0-9a-f]{32}\.partial")
# One slash is enough, as in `models:/NAME`, or in a `Path` that was made from a URL. One letter is a Windows drive.
_URL = re.compile(r"([a-z][a-z0-9+.:_-]+):(/|$)", re.IGNORECASE)
# NumPy reports a short write in these words, with no error number.
_SHORT_WRITE = re.compile(r"\d+ requested and \d+ written")


def url_scheme(location: str | os.PathLike[str]) -> str | None:
    """Such as "s3" or "https", or None for a local path."""
    found = _URL.match(os.fspath(location))
    return found[1].lower() if found else None


def local_path(location: str | os.PathLike[str], what: str = "This") -> Path:
    """The path that a user gave, with `~` expanded. A URL is refused, or it would become a folder such as `s3:`."""
    if scheme := url_scheme(location):
        # The URL is not quoted back, as it may hold a password.
        raise OsdlError(f"{what} must be a local path, and not a URL that starts with {scheme}:. Give a path instead.")
    return Path(os.path.expanduser(location))


def model_destination(location: str | os.PathLike[str]) -> Path | S3File:
    """Where a user wants a model's file, once that is known to be a place for one."""
    if is_s3(location):
        if not (remote := S3File(location)).is_file_address:
            raise OsdlError(f"{remote} is a folder. Give the address of a file, such as {remote}model.npz.")
        remote.check_bucket()
        return remote
    if scheme := url_scheme(location):
        registering = " To put a model in the registry, use osdl.promote." * (scheme == "models")
        raise OsdlError(
            f"A model cannot be saved to a URL that starts with {scheme}:. "
            f"Give a local path, or s3://BUCKET/FILE.{registering}"
        )
    if (path := local_path(location)).is_dir():
        raise OsdlError(f"{path} is a folder. Give the path of a file, such as {path / 'model.npz'}.")
    return path


@contextmanager
def output_file(destination: Path | S3File) -> Iterator[BinaryIO]:
    """An `atomic_file` in a folder that is made if it is new, or in S3."""
    if isinstance(destination, Path):
        destination.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(destination) as stream:
            yield stream
        return
    with tempfile.TemporaryFile(prefix="osdl-upload-") as stream:  # which has no name, and so ends with the process
        yield stream
        stream.seek(0)
        destination.upload(stream)


@contextmanager
def atomic_file(path: Path, *, sync: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends well. It first clears up after killed writers.

    `sync=False` survives a killed process but not a power cut: use it for what can be computed again. It does not
    clear up either, as such files come by the thousand, in folders that osdl removes whole.
    """
    if sync:
        _remove_abandoned_files(path.parent)
    try:
        # Each try has a new name, as yet another writer may be about to remove the last one.
        while not (stream := _created_and_locked(partial := path.with_name(f".{uuid.uuid4().hex}.partial"))):
            pass
        with stream:
            with suppress(OSError):  # a file that only its owner could read stays so
                shutil.copymode(path, partial)
            yield stream
            stream.flush()
            if sync:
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


def _created_and_locked(partial: Path) -> BinaryIO | None:
    """A new file, or None if another writer removed it as abandoned in the moment before it was locked.

    The lock says that the writer is alive: the system drops it with the process, however that ends.
    """
    import fcntl

    stream = partial.open("xb")
    with suppress(OSError):  # where nothing can be locked, nothing is cleared up either
        fcntl.flock(stream, fcntl.LOCK_EX)
    if partial.exists():
        return stream
    stream.close()
    return None


def _remove_abandoned_files(folder: Path) -> None:
    import fcntl

    with suppress(OSError):
        for name in filter(PARTIAL_FILE.fullmatch, os.listdir(folder)):
            with suppress(OSError), open(folder / name, "rb", opener=_without_waiting) as stream:
                fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
                (folder / name).unlink()


def _without_waiting(path: str, flags: int) -> int:
    """In a shared folder, the name may be that of someone's pipe."""
    return os.open(path, flags | os.O_NONBLOCK)


def is_disk_full(error: OSError) -> bool:
    """Or the user's quota, or their limit on a file's size."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or bool(_SHORT_WRITE.search(str(error)))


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
        return local_path(chosen, "OSDL_CACHE_DIR")
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "osdl"
