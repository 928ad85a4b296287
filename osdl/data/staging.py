"""Making a folder's files out of sight, and putting them in place only when all are there."""

import errno
import glob
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from osdl.core.errors import OsdlError
from osdl.core.system.files import PARTIAL_FILE, is_disk_full
from osdl.data.store import Folder, LocalFolder

_BROWSERS_FILES = (".DS_Store", "Thumbs.db")


def names_to_replace(folder: Folder) -> list[str]:
    """What the folder holds, apart from what file browsers and killed writers leave behind."""
    names = [name for name in folder.names() if not (name in _BROWSERS_FILES or PARTIAL_FILE.fullmatch(name))]
    if folder.is_file():
        raise OsdlError(f"{folder} is a file. Give --out a new or empty folder.")
    return names


@contextmanager
def staged_files(
    folder: Folder, contents: str, check: Callable[[Folder], None], copy: Callable[[Path, Folder], None]
) -> Iterator[Path]:
    """An empty folder whose files replace those of `folder` if the block ends well. Its parent is scratch.

    Args:
        contents: one word for the files, such as "shards".
        check: raises if the folder holds something that must stay.
        copy: puts the files in place one by one, where a rename cannot replace the whole folder.
    """
    check(folder)
    target = _renamable_path(folder)
    beside = target or Path(tempfile.gettempdir()) / contents
    try:
        with _scratch(beside, contents) as staging:
            yield staging
            check(folder)
            if target:
                _swap(staging, target)
            else:
                copy(staging, folder)
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise OsdlError(
            f"The disk is full, so the {contents} for {folder} were not written (working in {beside.parent}). "
            "Free some space, and run the same command again."
        ) from None


def _renamable_path(folder: Folder) -> Path | None:
    """The folder's path, if it can be replaced whole by a rename."""
    if not isinstance(folder, LocalFolder):
        return None
    path = folder.path.resolve()
    if path.exists() and (path == Path.cwd() or path.is_mount() or not os.access(path.parent, os.W_OK)):
        return None
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def _scratch(beside: Path, contents: str) -> Iterator[Path]:
    """A folder within a hidden one, which is locked while in use, so that the next run can clear a killed one's."""
    prefix, suffix = f".{beside.name[:100]}.", f".osdl-{contents}"
    for lock in beside.parent.glob(f"{glob.escape(prefix)}*{suffix}/lock"):
        # The inner folder is made under the lock, so a run without one may be just starting.
        with suppress(OSError):
            if (lock.parent / contents).exists():
                with FileLock(lock, timeout=0):
                    shutil.rmtree(lock.parent)
    scratch = Path(tempfile.mkdtemp(suffix, prefix, beside.parent))
    try:
        with FileLock(scratch / "lock"):
            (scratch / contents).mkdir()
            yield scratch / contents
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap(staging: Path, target: Path) -> None:
    earlier = staging.with_name("earlier")
    try:
        with suppress(FileNotFoundError):
            shutil.copymode(target, staging)
            target.rename(earlier)
        staging.rename(target)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        raise OsdlError(f"Another run wrote {target} at the same moment. Run this one again.") from None
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
