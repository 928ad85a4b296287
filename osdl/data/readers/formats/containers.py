"""Listing the files in a folder, a zip archive or a compressed file, within limits on their unpacked size."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from osdl.core.errors import OsdlError
from osdl.data.readers import limits
from osdl.data.readers.formats.binary import zipped_kind
from osdl.data.shards.manifest import MANIFEST_FILE

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_NEVER_DATA = re.compile(
    r"[._~].*|(readme|licen[cs]e|changelog|citation|notice|copying|(md5|sha\d+)sums?)\b.*|thumbs\.db"
    r"|.*\.(md|rst|pdf|html?|docx?|png|jpe?g|py|ipynb|sh|pl|r|ya?ml|toml|ini|log|md5|sha\d+|crc|db|osdl)",
    re.IGNORECASE,
)
_UNPACKING_ERRORS = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


# A folder with one of these holds osdl's own shards or workspace, and is passed over.
OWN_FOLDER_SIGNS = (MANIFEST_FILE, "mlflow.db")


@dataclass(frozen=True, kw_only=True)
class File:
    """A file on disk, in S3 or in an archive. `open` gives its unpacked bytes, and can be called again."""

    name: str
    location: str  # with all the folders above it
    open: Opener
    size: int  # as stored, so packed if it is in an archive
    seekable: bool = False
    found: bool = False  # in a folder or an archive, and so not named by the user
    # Of a zip archive that is one document, such as a workbook:
    members: tuple[str, ...] = ()
    unpacked_size: int = 0

    def open_seekable(self) -> AbstractContextManager[IO[bytes]]:
        return self.open() if self.seekable else io.BytesIO(self.content())

    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(512)

    def content(self) -> bytes:
        with self.open() as stream:
            return _whole(self.name, stream)


def _whole(name: str, stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(2**22):
        content.write(piece)
        check_fits_in_memory(name, content.tell())
    return content.getvalue()


def check_fits_in_memory(name: str, size: int) -> None:
    if size > limits.IN_MEMORY_BYTES:
        raise OsdlError(
            f"{name} has to be read whole, and is over the limit of {limits.IN_MEMORY_BYTES:,} bytes for "
            "that. Save it as a plain CSV or Parquet file, which can be of any length."
        )


def natural_order(name: object) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name).lower())]


def is_hidden(folder_name: str) -> bool:
    return folder_name[0] in "._" and "=" not in folder_name


def may_hold_data(file_name: str) -> bool:
    return not _NEVER_DATA.fullmatch(file_name)


def files_in(folder: Path) -> list[Path]:
    """The files that may hold data, at any depth, with part 2 before part 10."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if not is_hidden(name) and not any(Path(parent, name, sign).exists() for sign in OWN_FOLDER_SIGNS)
        ]
        found += [Path(parent, name) for name in names if may_hold_data(name)]
    return sorted(found, key=lambda path: (natural_order(path), path))


def is_pattern(location: str) -> bool:
    return "*" in location or "?" in location


def fixed_part(path: Path) -> Path:
    """The path itself or, for a pattern, the folder that holds all its matches."""
    return next(each for each in (path, *path.parents) if os.path.lexists(each) or not is_pattern(str(each)))


def matches_of(pattern: Path) -> list[Path]:
    """The files that match a pattern. Brackets in the name of its folder are plain text."""
    root = fixed_part(pattern)
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    return sorted(filter(Path.is_file, (root / name for name in names)), key=natural_order)


def files_of(path: Path) -> list[File]:
    """The files at a path, which is a file, an archive, a folder or a pattern, with any archives unpacked."""
    if is_pattern(str(path)) and not os.path.lexists(path):
        root = fixed_part(path)
        stored = [_on_disk(each, str(each.relative_to(root)), found=True) for each in matches_of(path)]
    elif path.is_dir():
        stored = [_on_disk(each, str(each.relative_to(path)), found=True) for each in files_in(path)]
    else:
        stored = [_on_disk(path, path.name, found=False)]
    return unpacked_files(stored, str(path))


def unpacked_files(stored: list[File], source: str) -> list[File]:
    if not (files := [file for each in stored for file in _unpacked(each, 0)]):
        raise OsdlError(f"{source} holds no file of ratings. Check the path.")
    return files


def _on_disk(path: Path, name: str, found: bool) -> File:
    name, location = (os.fsencode(each).decode(errors="replace") for each in (name, str(path)))
    absolute = path.absolute()  # a worker of Ray's has another working folder
    file = partial(File, name=name, location=location, seekable=True, found=found)
    try:
        with path.open("rb") as stream:
            if path.is_file():
                return file(open=lambda: absolute.open("rb"), size=path.stat().st_size)
            content = _whole(name, stream)  # a pipe can be read only once
    except FileNotFoundError:
        raise OsdlError(f"There is no file or folder {path}. Check the path.") from None
    except OSError as error:
        raise OsdlError(f"{path} cannot be read: {error.strerror}. Check it and its permissions.") from None
    return file(open=partial(io.BytesIO, content), size=len(content))


def _unpacked(file: File, depth: int) -> list[File]:
    start = file.start()
    codec = next((codec for magic, codec in _COMPRESSED.items() if start.startswith(magic)), None)
    if not codec and not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return [file]
    if depth >= limits.ARCHIVE_DEPTH:
        raise OsdlError(f"{file.name} is packed more than {limits.ARCHIVE_DEPTH} times over. Unpack it first.")
    if codec:
        plain = replace(file, open=partial(_decompressed, file, codec), seekable=False)
        with plain.open() as stream:
            # Unpacking is far quicker than parsing, so a file that balloons is refused at once.
            while stream.tell() <= limits.FREE_UNPACKED_BYTES and stream.read(2**22):
                pass
        return _unpacked(plain, depth + 1)
    with _archive(file) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    size = sum(member.file_size for member in members)
    _check_unpacked_size(file.name, size, file.size)
    names = {member.filename for member in members}
    if names & {"[Content_Types].xml", "META-INF/manifest.xml"} or zipped_kind(names):
        return [replace(file, members=tuple(names), unpacked_size=size)]
    files = []
    for member in sorted(members, key=lambda member: natural_order(member.filename)):
        inner = PurePosixPath(member.filename)
        if "__MACOSX" not in inner.parts and may_hold_data(inner.name):
            if member.flag_bits & 1:
                raise OsdlError(f"{file.name} has a password. Unpack it first.")
            packed = File(
                name=f"{file.name}/{inner}",
                location=f"{file.location}/{inner}",
                open=partial(_member, file, member),
                size=member.compress_size,
                found=True,
            )
            files += _unpacked(packed, depth + 1)
    return files


def _check_unpacked_size(name: str, size: int, packed: int) -> None:
    if size > min(limits.UNPACKED_BYTES, max(limits.FREE_UNPACKED_BYTES, limits.PACKING_RATIO * packed)):
        raise OsdlError(
            f"{name} unpacks to more than the limit: {limits.PACKING_RATIO} times its size, or "
            f"{limits.UNPACKED_BYTES // 2**30} GiB. If it really holds ratings, unpack it first."
        )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (*_UNPACKING_ERRORS, NotImplementedError, OSError) as error:
        if getattr(error, "errno", None):  # the disk's fault, where bz2's own errors have no number
            raise
        raise OsdlError(
            f"{name} cannot be unpacked ({error}). It is probably damaged or cut short: copy it again."
        ) from None


@contextmanager
def _archive(file: File) -> Iterator[zipfile.ZipFile]:
    with _explained(file.name), file.open_seekable() as stream, zipfile.ZipFile(stream) as archive:
        yield archive


@contextmanager
def _member(file: File, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with _archive(file) as archive, archive.open(member) as stream:
        yield stream


class _Metered:
    """A stream that does not declare its unpacked size, and so is measured as it is read."""

    def __init__(self, name: str, packed: IO[bytes], stream: IO[bytes]) -> None:
        self._name, self._packed, self._stream, self._size = name, packed, stream, 0

    def tell(self) -> int:
        return self._size

    def read(self, size: int) -> bytes:
        piece = self._stream.read(size)
        self._size += len(piece)
        _check_unpacked_size(self._name, self._size, self._packed.tell())
        return piece


@contextmanager
def _decompressed(file: File, codec: Callable[..., Any]) -> Iterator[Any]:
    with _explained(file.name), file.open() as packed, codec(packed) as stream:
        yield _Metered(file.name, packed, stream)
