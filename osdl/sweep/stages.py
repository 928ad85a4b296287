"""The order of a sweep's work: first the trials, and then the final stages, each of which is one job."""

import json
import zipfile
from collections.abc import Iterator
from typing import Any

from osdl.core.errors import OsdlError
from osdl.sweep.journal import Journal
from osdl.sweep.worker.final import FinalJob
from osdl.sweep.worker.jobs import JobQueue


class Stages:
    """`current` is the first queue that is not over. A later one is made only once the one before is over."""

    def __init__(self, queues: Iterator[JobQueue]) -> None:
        self._queues = queues
        self.current = next(queues, None)
        self.advance()

    def advance(self) -> None:
        while self.current and self.current.is_over:
            self.current = next(self._queues, None)


class FinalStage:
    """Its `result` is kept in the journal beside its model, so a resumed sweep does not repeat it."""

    wants_many_cpus = True

    def __init__(self, job: FinalJob, journal: Journal) -> None:
        self.job, self.journal = job, journal
        self.model = journal.files / job.model_file
        self.result = stored_result(job.key, journal)
        self.jobs_due = int(self.result is None)

    @property
    def is_over(self) -> bool:
        return self.result is not None

    def needs(self, name: str) -> bool:
        return False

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


def stored_result(key: str, journal: Journal) -> dict[str, Any] | None:
    try:
        result = dict(json.loads((journal.files / f"{key}.result").read_bytes()))
    except (FileNotFoundError, TypeError, ValueError):
        return None
    return result if not result["has_model"] or zipfile.is_zipfile(journal.files / f"{key}.npz") else None
