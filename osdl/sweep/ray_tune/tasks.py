"""Running a sweep's final stages as Ray tasks, each with as many of one node's CPUs as it can get."""

import math
import time
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError
from ray.util import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from osdl.distributed.cluster_state import SWEEP_STRATEGY
from osdl.sweep.ray_tune.trainable import run_task
from osdl.sweep.ray_tune.workers import Workers
from osdl.sweep.worker.jobs import Job, JobQueue

# Other work may hold some CPUs. A task that has waited this long for its own asks for half as many.
_HALVING_SECONDS = 3.0
_PREPARING_SECONDS = 5.0


class _Task:
    """Its CPUs are reserved first, which tells a task that waits from one that runs."""

    def __init__(self, job: Job, cpus: int, workers: Workers) -> None:
        self.job, self.workers = job, workers
        self.delivery: Any = None
        self.node: str | None = None
        self._reserve(cpus)

    def _reserve(self, cpus: int) -> None:
        self.cpus, self._since = cpus, time.monotonic()
        self._group = placement_group([self.workers.resources() | {"CPU": cpus}], SWEEP_STRATEGY)

    def start_if_ready(self) -> None:
        if (found := placement_group_table(self._group))["state"] == "CREATED":
            self.node, within = found["bundles_to_node_id"][0], PlacementGroupSchedulingStrategy(self._group)
            task = ray.remote(run_task).options(num_cpus=self.cpus, max_retries=0, scheduling_strategy=within)
            self.delivery = task.remote(self.workers.assignment(self.job, self.cpus))
        elif self.cpus > 1 and not self.workers.is_local and time.monotonic() - self._since > _HALVING_SECONDS:
            self.end()
            self._reserve(self.cpus // 2)

    def end(self) -> None:
        """Even in the middle of its job."""
        remove_placement_group(self._group)


def cpu_shares(node_sizes: list[int], jobs: int, *, least: int, most: int) -> list[int]:
    """For as many jobs as can run at once on `most` CPUs in all: a fair share of the roomiest node each."""
    free, shares = sorted(node_sizes), list[int]()
    while len(shares) < jobs and free and (room := min(free[-1], most - sum(shares))) >= least:
        fair = math.ceil(min(sum(free), most - sum(shares)) / (jobs - len(shares)))
        shares.append(min(room, max(fair, least)))
        free = sorted([*free[:-1], free[-1] - shares[-1]])
    return shares or [1]


def _finish(tasks: list[_Task], queue: JobQueue, workers: Workers) -> None:
    """Takes each task out of `tasks` when it has ended."""
    while tasks:
        workers.look_around(queue, is_waiting=not any(task.delivery for task in tasks))
        time.sleep(0.02)
        for task in list(tasks):
            if not task.delivery:
                task.start_if_ready()
            elif ray.wait([task.delivery], timeout=0)[0]:
                try:
                    workers.take(ray.get(task.delivery), queue)
                except OutOfMemoryError:
                    raise MemoryError from None
                except RayError as error:
                    if workers.note_loss(task.job.key, task.node, f"{type(error).__name__}: {error}", len(tasks) - 1):
                        queue.retry(task.job.key)
                task.end()
                tasks.remove(task)


def run_tasks(queue: JobQueue, workers: Workers) -> None:
    while not queue.is_over:
        if not queue.jobs_due:  # a job that keeps losing its workers waits for a verdict
            workers.look_around(queue, is_waiting=False)
            time.sleep(0.1)
            continue
        ray.wait(workers.preparing, timeout=_PREPARING_SECONDS)  # or Ray would start another process
        sizes = workers.node_sizes
        shares = cpu_shares(sizes, queue.jobs_due, least=workers.cpus_each, most=workers.capped(sum(sizes)))
        tasks = [_Task(queue.next_job(), cpus, workers) for cpus in shares]
        try:
            _finish(tasks, queue, workers)
        except MemoryError:
            pass
        finally:
            for task in tasks:
                task.end()
                queue.retry(task.job.key)
        if tasks:
            workers.use_fewer([task.job.key for task in tasks if task.delivery])
