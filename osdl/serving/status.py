"""The files through which the server's processes share their counts. They get their room on the disk at the start."""

import struct
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import NamedTuple, Self

_STATUS_FILE, _LAYOUT = "status", struct.Struct("4q")
_PROGRESS_LAYOUT = struct.Struct("2qd2q")
_METRICS_BYTES = 2**18  # several times what all routes and statuses take


@dataclass
class Status:
    """The supervisor's counts, which the workers give with their metrics."""

    workers: int = 0
    worker_restarts: int = 0
    model_changes: int = 0
    follow_failures: int = 0

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls(*_LAYOUT.unpack((folder / _STATUS_FILE).read_bytes()))

    def write(self, folder: Path) -> None:
        """In place, which works on a full disk."""
        with (folder / _STATUS_FILE).open("r+b") as file:
            file.write(_LAYOUT.pack(*astuple(self)))


class Progress(NamedTuple):
    """How far one model of one worker has followed the event store.

    Attributes:
        position, store_position: up to which it has applied the log, and the log's last one that it has seen.
        current_at: when it last had all that the store held.
        skipped: as in `Replica`.
    """

    position: int
    store_position: int
    current_at: float
    skipped: int
    sessions: int

    @classmethod
    def read_all(cls, folder: Path) -> dict[tuple[str, ...], Self]:
        """The progress that each worker has written so far, by its index and the arm."""
        files = sorted(folder.glob("progress_*"))
        found = {tuple(x.name.split("_")[1:]): cls(*_PROGRESS_LAYOUT.unpack(x.read_bytes())) for x in files}
        return {key: each for key, each in found.items() if each.current_at}

    def write(self, folder: Path, worker_index: int, arm: str) -> None:
        with suppress(OSError), (folder / f"progress_{worker_index}_{arm}").open("r+b") as file:
            file.write(_PROGRESS_LAYOUT.pack(*self))


def create_files(folder: Path, workers: int, arms: list[str]) -> None:
    """Allocate all the files. Prometheus's client would map sparse ones, which on a full disk ends in SIGBUS."""
    (folder / _STATUS_FILE).write_bytes(bytes(_LAYOUT.size))
    for index in range(workers):
        for kind in ("counter", "histogram"):
            (folder / f"{kind}_{index}.db").write_bytes(bytes(_METRICS_BYTES))
        for arm in arms:
            (folder / f"progress_{index}_{arm}").write_bytes(bytes(_PROGRESS_LAYOUT.size))
