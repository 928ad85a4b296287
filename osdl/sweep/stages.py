"""The final stages of a sweep, each of which is one job."""

import json
from typing import Any

from osdl.core.errors import OsdlError
from osdl.sweep.journal import Journal, is_whole
from osdl.sweep.worker.final import FinalJob


class FinalStage:
    """Its `result` is kept in the journal beside its model, so a resumed sweep does not repeat it."""

    def __init__(self, job: FinalJob, journal: Journal) -> None:
        self.job, self.journal = job, journal
        self.model = journal.files / job.model_file
        self.result = stored_result(job.key, journal)
        self.jobs_due = int(self.result is None)

    @property
    def is_over(self) -> bool:
        return self.result is not None

    def next_job(self) -> FinalJob:
        self.jobs_due = 0
        return self.job

    def report(self, result: dict[str, Any]) -> None:
        self.journal.put(f"{self.job.key}.result", text := json.dumps(result))
        self.result = json.loads(text)

    def retry(self, key: str) -> None:
        self.jobs_due = 1

    def give_up(self, key: str, reason: str) -> None:
        raise OsdlError(f"The sweep could not make its {key}. {reason} Fix that, and run the same command again.")


class StagesAtOnce:
    """Final stages that need nothing of each other, and so may each have a worker."""

    def __init__(self, *stages: FinalStage) -> None:
        self.stages = {stage.job.key: stage for stage in stages}

    @property
    def is_over(self) -> bool:
        return all(stage.is_over for stage in self.stages.values())

    @property
    def jobs_due(self) -> int:
        return sum(stage.jobs_due for stage in self.stages.values())

    def next_job(self) -> FinalJob:
        return next(stage for stage in self.stages.values() if stage.jobs_due).next_job()

    def report(self, result: dict[str, Any]) -> None:
        self.stages[result["key"]].report(result)

    def retry(self, key: str) -> None:
        self.stages[key].retry(key)

    def give_up(self, key: str, reason: str) -> None:
        self.stages[key].give_up(key, reason)


def stored_result(key: str, journal: Journal) -> dict[str, Any] | None:
    try:
        result = dict(json.loads((journal.files / f"{key}.result").read_bytes()))
    except (FileNotFoundError, TypeError, ValueError):
        return None
    return result if not result["has_model"] or is_whole(journal.files / f"{key}.npz") else None
