"""A job is what one worker does in one go: a segment of a trial, or a final stage of the sweep."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Protocol

from osdl.core.system.files import atomic_file

Source = Path | bytes


@dataclass
class JobFiles:
    """The journal's files as a job sees them.

    A worker that can reach the journal's `folder` reads and writes there. Any other is sent what it needs as
    `received`, and sends back what is `written`.
    """

    folder: Path | None = None
    received: dict[str, bytes] = field(default_factory=dict)
    written: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def beside(cls, marker: Path, received: dict[str, bytes]) -> "JobFiles":
        """`marker` is a file of the journal. A worker of another user may be kept from seeing or changing it."""
        is_usable = os.access(marker, os.R_OK) and os.access(marker.parent, os.W_OK)
        return cls(marker.parent if is_usable else None, received)

    def find(self, name: str) -> Source | None:
        if self.folder and os.access(self.folder / name, os.R_OK):
            return self.folder / name
        return self.received.get(name)

    def need(self, name: str) -> Source:
        if (source := self.find(name)) is None:
            raise FileNotFoundError(2, "A file of the sweep's journal is missing", name)
        return source

    def text(self, name: str) -> str:
        source = self.need(name)
        return (source.read_bytes() if isinstance(source, Path) else source).decode()

    @contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        """It is synced only when MLflow takes it, so a resumed sweep checks it."""
        if self.folder:
            with atomic_file(self.folder / name, sync=False) as stream:
                yield stream
            return
        yield (buffer := io.BytesIO())
        self.written[name] = buffer.getvalue()


class Job(Protocol):
    @property
    def key(self) -> str: ...

    @property
    def inputs(self) -> list[str]:
        """The names of the files that it may read."""


class JobQueue(Protocol):
    """One stage of a sweep. Each job that is handed out comes back through `report`, `retry` or `give_up`."""

    @property
    def is_over(self) -> bool: ...

    @property
    def jobs_due(self) -> int: ...

    def next_job(self) -> Job: ...

    def report(self, result: Any) -> None: ...

    def retry(self, key: str) -> None: ...

    def give_up(self, key: str, reason: str) -> None: ...
