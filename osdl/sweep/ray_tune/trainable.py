"""What Ray runs: a segment as one training step of a Tune trial, and a final stage as a task."""

import math
import os
import traceback
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from osdl.core.errors import OsdlError
from osdl.kernels.warming import load_kernels
from osdl.sweep.spec import Spec
from osdl.sweep.trial import Record
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.memory import release_free_memory
from osdl.sweep.worker.rankers import RankerRunner
from osdl.sweep.worker.segments import Segment, SegmentRunner, TrialRunner
from osdl.sweep.worker.sequences import SequenceRunner

# The key of a result that is for the journal. It is taken out before any logger or user's callback sees the result.
DELIVERY = "delivery"


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """`splits` and `rest` refer to the data set in the object store.

    A worker that finds the file `marker` works in the journal itself. Any other reads `files`, and sends its own back.
    """

    job: Any
    threads: int
    spec: Spec
    splits: Any
    rest: Any
    marker: Path
    files: dict[str, bytes]


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """What came of a job: its result and files, or the fault that kept it from having any."""

    result: Any = None
    files: dict[str, bytes] = field(default_factory=dict)
    fault: Exception | None = None


class JobRunner:
    """Between segments it keeps the ratings, on which trainers cache much."""

    def __init__(self) -> None:
        self._segments: TrialRunner | None = None
        self._threads = 0

    def deliver(self, assignment: Assignment) -> Delivery:
        if assignment.threads != self._threads:
            self._threads = assignment.threads
            os.environ["OSDL_NUM_THREADS"] = str(self._threads)
            threadpool_limits(self._threads)
        files = JobFiles.beside(assignment.marker, assignment.files)
        try:
            return Delivery(result=self._run(assignment, files), files=files.written)
        except RayError:
            raise
        except Exception as fault:
            return Delivery(fault=_portable(fault))

    def _run(self, assignment: Assignment, files: JobFiles) -> Any:
        job, spec = assignment.job, assignment.spec
        if not isinstance(job, Segment):
            return job.run(replace(ray.get(assignment.rest), splits=ray.get(assignment.splits)), files)
        if not self._segments:
            self._segments = _runner_for(spec, ray.get(assignment.splits))
        return self._segments.run(job, files)


def _runner_for(spec: Spec, splits: Any) -> TrialRunner:
    if spec.sequence is not None:
        return SequenceRunner(splits, spec.seed, stops_early=spec.early_stopping is not None)
    return RankerRunner(splits, spec.seed) if spec.is_for_lists else SegmentRunner(splits, spec.correction, spec.seed)


def load_libraries() -> None:
    load_kernels(lambda message: None)


def run_task(assignment: Assignment) -> Delivery:
    release_free_memory()  # Ray may have used this process for the stage before
    return JobRunner().deliver(assignment)


class OsdlTrainable(tune.Trainable):
    """The config names the trial's settings, and `assign` says which stretch of its training comes next."""

    def setup(self, config: dict[str, Any]) -> None:
        self._runner = JobRunner()

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def assign(self, assignment: Assignment) -> str:
        """Returns this worker's node."""
        self._assignment = assignment
        return ray.get_runtime_context().get_node_id()

    def step(self) -> dict[str, Any]:
        delivery = self._runner.deliver(assignment := self.__dict__.pop("_assignment"))
        record = delivery.result or Record("", error=repr(delivery.fault))
        return {**_reported(record, assignment.spec), DELIVERY: delivery}


def _reported(record: Record, spec: Spec) -> dict[str, Any]:
    """Until a trial is fully trained, it is measured on the sample of users. Nothing of the test is reported."""
    latest = {} if record.error else record.metrics or record.curve[-1]
    names = ["val_ndcg"] if spec.is_for_lists else ["val_rmse", "val_mae"]
    progress = {"users_trained": int(record.curve[-1]["visits"]) if record.curve else 0}
    return {
        **{name: latest.get(name, math.nan) for name in names},
        **({} if spec.is_for_lists else record.correction | progress),
        "fully_trained": bool(record.metrics),
        "error": record.error.partition("\n")[0],
        "training_iteration": record.legs,
    }


def _portable(fault: Exception) -> Exception:
    """In a form that survives pickling, and that the driver can show."""
    if isinstance(fault, MemoryError):
        return MemoryError(str(fault))
    if isinstance(fault, OSError | OsdlError):
        return fault
    return RuntimeError("".join(traceback.format_exception(fault)))
