"""Where a served model comes from: noticing that it has changed, and taking a copy of it.

Workers load only that copy. So all of them get the same version, and one that starts later needs neither MLflow nor
the original file. NumPy and MLflow are imported only where they are needed, as a file is served without them.
"""

import hashlib
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from osdl.core.errors import OsdlError


@dataclass(frozen=True)
class Copy:
    """The server's own file of the model that the user calls `source`. `number` is its version in the registry."""

    file: str
    source: str
    digest: str
    number: str | None = None

    @property
    def version(self) -> str:
        return self.number or self.digest


@dataclass(frozen=True)
class Source(ABC):
    """A model file or an MLflow URI, as the user named it."""

    name: str

    @abstractmethod
    def stamp(self) -> Hashable:
        """A value that is cheap to get, and changes when the model does."""

    @abstractmethod
    def copy(self, stamp: Any, target: Path) -> Copy:
        """Write the file of the model that has this stamp."""


@dataclass(frozen=True)
class FileSource(Source):
    path: Path

    def stamp(self) -> tuple[int, ...]:
        found = _file_in(self.path).stat()
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def copy(self, stamp: Any, target: Path) -> Copy:
        digest = _copied(_file_in(self.path), target)
        if self.stamp() != stamp:
            raise OsdlError(f"{self.name} changed while it was being read. Try again once it is whole.")
        return Copy(str(target), self.name, digest)


@dataclass(frozen=True)
class MlflowSource(Source):
    tracking_uri: str | None
    workspace: str | os.PathLike[str] | None

    def stamp(self) -> tuple[str | None, int]:
        """The version's number, and when it was made, as a model that is deleted and made again starts from 1."""
        from osdl.tracking.client import connected
        from osdl.tracking.registry import find_version, split_uri
        from osdl.tracking.workspace import find_store

        if not self.name.startswith("models:/"):
            return None, 0
        with connected(find_store(self.tracking_uri, self.workspace)[0], split_uri(self.name)[0]) as client:
            version = find_version(client, self.name)
        return str(version.version), version.creation_timestamp

    def copy(self, stamp: Any, target: Path) -> Copy:
        from osdl.tracking.registry import download, split_uri

        number = stamp[0]  # the alias may have moved again since
        uri = f"models:/{split_uri(self.name)[0]}/{number}" if number else self.name
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            digest = _copied(_file_in(download(uri, Path(folder), self.tracking_uri, self.workspace)), target)
        return Copy(str(target), self.name, digest, number)


def source_of(model: str, tracking_uri: str | None = None, workspace: str | os.PathLike[str] | None = None) -> Source:
    path = Path(unquote(urlparse(model).path) if model.startswith("file:/") else model).expanduser()
    if os.path.exists(path) or model.startswith("file:/"):
        return FileSource(model, path)
    from osdl.loading import is_model_uri

    return MlflowSource(model, tracking_uri, workspace) if is_model_uri(model) else FileSource(model, path)


def _file_in(path: Path) -> Path:
    if path.is_file():
        return path
    from osdl.model.storage import model_file

    return model_file(path)


def _copied(file: Path, target: Path) -> str:
    """Copy a file, and return the start of the content's SHA-256."""
    with file.open("rb") as original, target.open("w+b") as copy:
        shutil.copyfileobj(original, copy)  # copyfile's error would name the copy, and so be logged at each retry
        copy.seek(0)
        return hashlib.file_digest(copy, "sha256").hexdigest()[:12]
