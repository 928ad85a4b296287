"""What is known of one trial. It is plain data, which travels from worker to journal to MLflow."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ratings.settings import Settings
from osdl.sweep.ranker_trial import RankerTrial

WAITING, TRAINED, STOPPED, DIVERGED, FAILED = "waiting", "finished", "stopped", "diverged", "failed"


TrialSettings = Settings | RankerTrial | SequenceSettings


def settings_from_dict(stored: dict[str, Any]) -> TrialSettings:
    if "sequence" in stored:
        return SequenceSettings(**stored["sequence"])
    return RankerTrial.from_dict(stored) if "ranker" in stored else Settings.from_dict(stored)


def trial_key(settings: TrialSettings) -> str:
    return hashlib.sha256(json.dumps(settings.to_dict(), sort_keys=True).encode()).hexdigest()[:16]


@dataclass
class Record:
    """`curve` has a point for each scoring so far, and `legs` counts segments. Only a trained trial has `metrics`.

    A trial for lists has no `correction`, and so no table. Its work is counted in steps or epochs, in place of users.
    """

    key: str
    state: str = WAITING
    legs: int = 0
    curve: list[dict[str, float]] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    test_sums: list[float] = field(default_factory=list)  # of a trained trial's errors, by group of users
    correction: dict[str, Any] = field(default_factory=dict)
    tried_learned: bool = False
    hosts: list[str] = field(default_factory=list)
    started: float = 0.0
    seconds: float = 0.0  # of processor time
    coded_users: int = 0
    error: str = ""

    @property
    def checkpoint_file(self) -> str:
        return f"{self.key}.{self.legs}.npz"

    @property
    def artifact_file(self) -> str:
        return f"{self.key}.{self.legs}.model.npz"

    @property
    def table_file(self) -> str:
        """Every correction with its errors, as CSV."""
        return f"{self.key}.{self.legs}.csv"

    @property
    def files(self) -> list[str]:
        return [self.artifact_file, self.table_file, self.checkpoint_file]
