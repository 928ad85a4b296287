"""Listing and opening source files in S3."""

import io
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import partial
from itertools import takewhile
from pathlib import PurePosixPath
from typing import IO, Any

from osdl.core.errors import OsdlError
from osdl.core.system.s3 import bucket_and_key
from osdl.data.readers.formats.containers import (
    OWN_FOLDER_SIGNS,
    File,
    is_hidden,
    is_pattern,
    may_hold_data,
    natural_order,
    unpacked_files,
)
from osdl.data.store import S3Folder

_BUFFER_BYTES = 2**16


class _Object(io.RawIOBase):
    """An S3 object as a seekable file. Its errors become `OsdlError`s that show no credentials."""

    def __init__(self, folder: S3Folder, key: str) -> None:
        self._folder = folder
        with folder.explained():
            self._file = folder.files.open_input_file(key)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        start = (0, self._file.tell(), self._file.size())[whence]
        return self._file.seek(min(max(0, start + offset), self._file.size()))

    def readinto(self, buffer: Any) -> int:
        with self._folder.explained():
            return self._file.readinto(buffer)


def _opened(folder: S3Folder, key: str) -> IO[bytes]:
    return io.BufferedReader(_Object(folder, key), _BUFFER_BYTES)


def _matches(path: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a path matches a pattern, as in `glob`: * stays within one name, and ** is any number of folders."""
    if not (path and pattern):
        return not (path or pattern)
    if pattern[0] == "**":
        return any(_matches(path[depth:], pattern[1:]) for depth in range(len(path) + 1))
    return fnmatchcase(path[0], pattern[0]) and _matches(path[1:], pattern[1:])


def _is_wanted(path: PurePosixPath, pattern: Sequence[str]) -> bool:
    if pattern:
        return _matches(path.parts, pattern) and not any(map(is_hidden, path.parts))
    return may_hold_data(path.name) and not any(map(is_hidden, path.parent.parts))


def _objects(folder: S3Folder, pattern: Sequence[str]) -> dict[str, Any]:
    """By their names, the one object at an address, or those under it that match a pattern or else may hold data."""
    from pyarrow import fs

    with folder.explained():
        itself = folder.files.get_file_info(folder.prefix)
        if itself.is_file and not pattern:
            return {itself.base_name: itself}
        if itself.type != fs.FileType.Directory:
            raise OsdlError(f"There is no {'folder' if pattern else 'file or folder'} {folder}. Check the address.")
        is_deep = len(pattern) != 1 or pattern[0] == "**"
        entries = folder.files.get_file_info(fs.FileSelector(folder.prefix, recursive=is_deep))
    paths = {PurePosixPath(each.path).relative_to(folder.prefix): each for each in entries if each.is_file}
    own = {path.parent for path in paths if path.name in OWN_FOLDER_SIGNS}
    return {
        str(path): paths[path]
        for path in sorted(paths, key=natural_order)
        if _is_wanted(path, pattern) and own.isdisjoint(path.parents[:-1])
    }


def remote_files(uri: str) -> list[File]:
    """The files at an s3:// address, which is one object, a prefix or a pattern, with any archives unpacked."""
    bucket, key = bucket_and_key(uri)
    fixed = list(takewhile(lambda part: not is_pattern(part), parts := key.split("/")))
    folder, pattern = S3Folder("/".join(["s3:/", bucket, *fixed])), parts[len(fixed) :]
    files = [
        File(
            name=name,
            location=entry.path,
            open=partial(_opened, folder, entry.path),
            size=entry.size,
            seekable=True,
            found=entry.path != folder.prefix,
        )
        for name, entry in _objects(folder, pattern).items()
    ]
    return unpacked_files(files, "/".join([str(folder), *pattern]))
