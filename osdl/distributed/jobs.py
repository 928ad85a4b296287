"""Running a fit or an ingest with its heavy steps on Ray. This module does not load Ray before it is needed."""

import os
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Generic, TypeVar

from osdl.core.checks import whole_number
from osdl.core.system.environment import environment
from osdl.core.system.tasks import running_tasks
from osdl.distributed.connection import RayConnection, is_ray_running
from osdl.distributed.isolation import run_apart

Result = TypeVar("Result")
# Ray would otherwise retry for ever a task that it kills for lack of memory.
_SETTINGS = {"RAY_task_oom_retries": "3"}


@dataclass(frozen=True)
class _Job(Generic[Result]):
    work: Callable[[], Result]
    workers: int | None
    address: str | None
    say: Callable[[str], None]

    def run(self) -> Result:
        with closing(RayConnection(self.address)) as connection:
            with environment(_SETTINGS):
                connection.open(lambda: None)
            # Ray reads its settings when it is first imported.
            from osdl.distributed.tasks import RayRunner, explained_faults

            with explained_faults(), running_tasks(RayRunner(self.workers, self.say)):
                return self.work()


def run_on_ray(
    work: Callable[[], Result],
    workers: int | None,
    address: str | None,
    say: Callable[[str], None],
    *,
    here: bool = False,
) -> Result:
    """`work()`, with its tasks on at most `workers` CPUs at a time. With no address, Ray is started on this machine.

    A caller with other threads gets a process of its own for that, unless it must run `here`.
    """
    workers = None if workers is None else whole_number("workers", workers, 1)
    address = address or os.environ.get("RAY_ADDRESS")
    job = _Job(work, workers, None if address == "local" else address, say)
    is_apart = not here and threading.active_count() > 1 and not is_ray_running()
    return run_apart(_Job.run, job) if is_apart else job.run()
