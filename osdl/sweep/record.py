"""What is known of one trial. It is plain data, which travels from worker to journal to MLflow."""

from dataclasses import dataclass, field
from typing import Any

WAITING, FINISHED, STOPPED, DIVERGED, FAILED = "waiting", "finished", "stopped", "diverged", "failed"


@dataclass
class Record:
    """`curve` has a point for each checkpoint reached. Only a finished trial has `metrics`, on all users."""

    key: str
    state: str = WAITING
    legs: int = 0
    curve: list[dict[str, float]] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    correction: dict[str, Any] = field(default_factory=dict)
    tried_learned: bool = False
    hosts: list[str] = field(default_factory=list)
    started: float = 0.0
    seconds: float = 0.0  # of processor time
    coded_users: int = 0
    error: str = ""


@dataclass(frozen=True)
class Outcome:
    """A record with its files: the model with its learning statistics, and the table of corrections as CSV."""

    record: Record
    model: bytes = b""
    table: str = ""
