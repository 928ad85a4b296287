"""A job is what one worker does in one go: a segment of a trial, or a final stage of the sweep."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Protocol

from osdl.core.files import atomic_file

Source = Path | bytes


@dataclass
class JobFiles:
    """The journal's files as a job sees them.

    A worker that can reach the journal's `folder` reads and writes there. Any other is sent what it needs as
    `received`, and sends back what is `written`. `fetch` looks for a file that another worker keeps.
    """

    folder: Path | None = None
    received: dict[str, bytes] = field(default_factory=dict)
    fetch: Callable[[str], bytes | None] = lambda name: None
    written: dict[str, bytes] = field(default_factory=dict)
    # Written files that only save work, and so need not outlive their worker.
    replaceable: set[str] = field(default_factory=set)

    def find(self, name: str) -> Source | None:
        if self.folder and (self.folder / name).exists():
            return self.folder / name
        return self.received[name] if name in self.received else self.fetch(name)

    def need(self, name: str) -> Source:
        if (source := self.find(name)) is None:
            raise FileNotFoundError(2, "A file of the sweep's journal is missing", name)
        return source

    def text(self, name: str) -> str:
        source = self.need(name)
        return (source.read_bytes() if isinstance(source, Path) else source).decode()

    @contextmanager
    def create(self, name: str, *, replaceable: bool = False) -> Iterator[BinaryIO]:
        if self.folder:
            with atomic_file(self.folder / name, sync=False) as stream:
                yield stream
            return
        yield (buffer := io.BytesIO())
        self.written[name] = buffer.getvalue()
        if replaceable:
            self.replaceable.add(name)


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

    @property
    def wants_many_cpus(self) -> bool:
        """Whether the jobs that are due are few and long, so that each should get several CPUs."""

    def needs(self, name: str) -> bool:
        """Whether a later job may yet read this replaceable file."""

    def next_job(self) -> Job: ...

    def report(self, result: Any) -> None: ...

    def retry(self, key: str) -> None: ...

    def give_up(self, key: str, reason: str) -> None: ...
