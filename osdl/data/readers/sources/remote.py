"""Listing and opening source files in S3."""

import io
from fnmatch import fnmatchcase
from functools import partial
from itertools import takewhile
from pathlib import PurePosixPath
from typing import IO, Any

from osdl.core.errors import OsdlError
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


def _objects(folder: S3Folder) -> dict[str, Any]:
    """The one object that an address names, or else those under it that may hold data, by their names."""
    from pyarrow import fs

    with folder.explained():
        itself = folder.files.get_file_info(folder.prefix)
        if itself.is_file:
            return {itself.base_name: itself}
        if itself.type == fs.FileType.NotFound:
            raise OsdlError(f"There is no file or folder {folder}. Check the address.")
        entries = folder.files.get_file_info(fs.FileSelector(folder.prefix, recursive=True))
    paths = {PurePosixPath(each.path).relative_to(folder.prefix): each for each in entries if each.is_file}
    own = {path.parent for path in paths if path.name in OWN_FOLDER_SIGNS}
    return {
        str(path): paths[path]
        for path in sorted(paths, key=natural_order)
        if may_hold_data(path.name) and not any(map(is_hidden, path.parent.parts)) and not own & set(path.parents)
    }


def remote_files(uri: str) -> list[File]:
    """The files at an s3:// address, which is one object, a prefix or a pattern, with any archives unpacked."""
    fixed = list(takewhile(lambda part: not is_pattern(part), parts := uri.split("/")))
    folder, pattern = S3Folder("/".join(fixed)), "/".join(parts[len(fixed) :]) or "*"
    files = [
        File(
            name=name,
            location=entry.path,
            open=partial(_opened, folder, entry.path),
            size=entry.size,
            seekable=True,
            found=entry.path != folder.prefix,
        )
        for name, entry in _objects(folder).items()
        if fnmatchcase(name, pattern)
    ]
    return unpacked_files(files, str(folder))
