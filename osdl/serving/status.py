"""The supervisor's counts, which it shares with the workers through a file, for their metrics."""

from dataclasses import dataclass

STATUS_FILE = "status.json"


@dataclass
class Status:
    workers: int = 0
    worker_restarts: int = 0
    model_changes: int = 0
    follow_failures: int = 0
