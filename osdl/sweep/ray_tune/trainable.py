"""The Ray actor that runs jobs. It is one Tune trial, and each of its training steps is one job."""

import os
import time
import traceback
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from osdl.core.errors import OsdlError
from osdl.sweep.worker.jobs import Job, JobFiles
from osdl.sweep.worker.memory import release_free_memory
from osdl.sweep.worker.segments import Segment, SegmentRunner

# A checkpoint of more bytes than this goes from worker to worker through Ray's object store, and not by the driver.
LARGEST_SENT_CHECKPOINT = 2**20
_FETCH_SECONDS = 60


@dataclass(frozen=True, kw_only=True)
class Arrival:
    """A worker's first result."""

    actor: Any
    node: str
    sees_journal: bool


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """`files` holds contents, and `kept` references to what workers keep in the object store."""

    job: Job
    threads: int
    files: dict[str, bytes]
    kept: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """What came of a job: its result and files, or the fault that kept it from having any."""

    result: Any = None
    files: dict[str, bytes] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)
    fault: Exception | None = None


class Payload:
    """Carries an object in a result. Tune keeps and copies results, so it is emptied after use."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def take(self) -> Any:
        content, self.content = self.content, None
        return content

    def __deepcopy__(self, memo: dict[int, Any]) -> "Payload":
        return self

    def __repr__(self) -> str:
        return "payload"


class OsdlTrainable(tune.Trainable):
    """The ratings are read in place from the object store."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory([{"CPU": config["cpus"], "memory": config["memory"]}], name=config["name"])

    def setup(self, config: dict[str, Any]) -> None:
        self.folder = Path(config["journal"]) if Path(config["journal"], config["marker"]).exists() else None
        self.assignment: Assignment | None = None
        self.pause, self.threads = 0.0, 0

    def share(self, shared: dict[str, Any]) -> None:
        self.shared = shared

    def assign(self, assignment: Assignment | None, pause: float) -> None:
        """Says what the next step does. With no assignment, it waits for `pause` seconds."""
        self.assignment, self.pause = assignment, pause

    def step(self) -> dict[str, Any]:
        if self.iteration == 0:
            context = ray.get_runtime_context()
            arrival = Arrival(actor=context.current_actor, node=context.get_node_id(), sees_journal=bool(self.folder))
            return {"payload": Payload(arrival)}
        assignment, self.assignment = self.assignment, None
        if assignment is None:
            time.sleep(self.pause)
            return {"payload": Payload(None)}
        return {"job": assignment.job.key, "payload": Payload(self._deliver(assignment))}

    @cached_property
    def _segments(self) -> SegmentRunner:
        return SegmentRunner(ray.get(self.shared["splits"]), self.shared["grid"], self.shared["seed"])

    def _deliver(self, assignment: Assignment) -> Delivery:
        if assignment.threads != self.threads:
            self.threads = assignment.threads
            os.environ["OSDL_NUM_THREADS"] = str(self.threads)
            threadpool_limits(self.threads)
        files = JobFiles(self.folder, assignment.files, lambda name: _fetch(assignment.kept.get(name)))
        try:
            result = self._run(assignment.job, files)
        except RayError:
            raise
        except Exception as fault:
            return Delivery(fault=_portable(fault))
        large = [name for name in files.replaceable if len(files.written[name]) > LARGEST_SENT_CHECKPOINT]
        kept = {name: ray.put(files.written.pop(name)) for name in large}
        return Delivery(result=result, files=files.written, kept=kept)

    def _run(self, job: Any, files: JobFiles) -> Any:
        if isinstance(job, Segment):
            return self._segments.run(job, files)
        self.__dict__.pop("_segments", None)  # the trials are over, and trainers cache much on its ratings
        release_free_memory()
        dataset = replace(ray.get(self.shared["dataset"]), splits=ray.get(self.shared["splits"]))
        return job.run(dataset, files)


def _portable(fault: Exception) -> Exception:
    """In a form that survives pickling, and that the driver can show."""
    if isinstance(fault, MemoryError):
        return MemoryError(str(fault))
    if isinstance(fault, OSError | OsdlError):
        return fault
    return RuntimeError("".join(traceback.format_exception(fault)))


def _fetch(reference: Any) -> bytes | None:
    try:
        return None if reference is None else ray.get(reference, timeout=_FETCH_SECONDS)
    except RayError:  # its worker is gone
        return None
