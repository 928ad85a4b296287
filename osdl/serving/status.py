"""The files through which the server's processes share their counts. They get their room on the disk at the start."""

import struct
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Self

_STATUS_FILE, _LAYOUT = "status", struct.Struct("4q")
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


def create_files(folder: Path, workers: int) -> None:
    """Prometheus's client would make its files sparse, and map them. On a full disk, a count then ends in SIGBUS."""
    (folder / _STATUS_FILE).write_bytes(bytes(_LAYOUT.size))
    for index in range(workers):
        for kind in ("counter", "histogram"):
            (folder / f"{kind}_{index}.db").write_bytes(bytes(_METRICS_BYTES))
