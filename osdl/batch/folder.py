"""The folder of parts, which is whole exactly when it has a `_SUCCESS`."""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from osdl.core.errors import OsdlError
from osdl.core.system.files import write_atomically
from osdl.core.system.threads import map_blocks
from osdl.data.staging import names_to_replace, staged_files
from osdl.data.store import Folder, S3Folder

# Schedulers wait for this name, and Parquet readers pass over it.
SUCCESS_FILE = "_SUCCESS"
# Present while a folder is filled file by file. It is no Parquet file, so a reader of the whole folder stops at it.
UNFINISHED_FILE = "LISTS-UNFINISHED"
_UNFINISHED_TEXT = b"The lists in this folder are not complete. Run the same command again.\n"
_PART_FILE = re.compile(r"lists-\d{6,}-[0-9a-f]{8}\.parquet")
_FORMAT = "osdl lists"


class Parts:
    """Those of one run. Their names sort in the order of the users, and are no other run's."""

    def __init__(self, staging: Path) -> None:
        self._staging, self._run = staging, secrets.token_hex(4)
        self.rows: dict[str, int] = {}

    def add(self, number: int, content: bytes, rows: int) -> None:
        write_atomically(self._staging / (name := f"lists-{number:06d}-{self._run}.parquet"), content)
        self.rows[name] = rows


@contextmanager
def staged_parts(folder: Folder) -> Iterator[Parts]:
    """They replace the folder's earlier lists if the block ends well."""
    with staged_files(folder, "lists", _check_replaceable, _copy) as staging:
        if isinstance(folder, S3Folder):
            _check_writable(folder)
        yield (parts := Parts(staging))
        record = {"format": _FORMAT, "format_version": 1, "parts": dict(sorted(parts.rows.items()))}
        write_atomically(staging / SUCCESS_FILE, json.dumps(record, indent=1))


def _check_replaceable(folder: Folder) -> None:
    for name in names_to_replace(folder):
        is_our_record = name == SUCCESS_FILE and f'"{_FORMAT}"'.encode() in folder.read(name)  # Spark writes one too
        if not (is_our_record or name == UNFINISHED_FILE or _PART_FILE.fullmatch(name)):
            raise OsdlError(
                f"{folder} holds {name}, which is no part of osdl's lists, so it is left as it is. "
                "Give --out a new or empty folder, or one with only earlier lists in it."
            )


def _check_writable(folder: Folder) -> None:
    """Or a role that may only read would be found out when all the work is done."""
    if folder.names():
        folder.write(probe := f".{secrets.token_hex(16)}.partial", b"")
        folder.delete(probe)
    else:
        folder.write(UNFINISHED_FILE, _UNFINISHED_TEXT)


def _parts_in(folder: Folder) -> list[str]:
    return [name for name in folder.names() if _PART_FILE.fullmatch(name)]


def _copy(staging: Path, folder: Folder) -> None:
    """No old part goes until all the new ones are in, so a failure before that puts the earlier lists back."""
    new, old = sorted(path.name for path in staging.glob("*.parquet")), _parts_in(folder)
    old_record = folder.read(SUCCESS_FILE) if SUCCESS_FILE in folder.names() else None
    try:
        folder.write(UNFINISHED_FILE, _UNFINISHED_TEXT)
        folder.delete(SUCCESS_FILE)
        list(map_blocks(lambda name: folder.write(name, (staging / name).read_bytes()), new))
    except BaseException:
        with suppress(OsdlError, OSError):  # the folder then stays marked as unfinished
            list(map_blocks(folder.delete, set(new).intersection(folder.names())))
            if old_record and _parts_in(folder) == old:
                _mark_whole(folder, old_record)
        raise
    list(map_blocks(folder.delete, old))
    if _parts_in(folder) != new:
        folder.write(UNFINISHED_FILE, _UNFINISHED_TEXT)
        folder.delete(SUCCESS_FILE)
        raise OsdlError(f"Another run wrote {folder} at the same moment. Run this one again.")
    _mark_whole(folder, (staging / SUCCESS_FILE).read_bytes())


def _mark_whole(folder: Folder, record: bytes) -> None:
    folder.delete(UNFINISHED_FILE)
    folder.write(SUCCESS_FILE, record)
