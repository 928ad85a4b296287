"""Making the parts as Ray tasks.

A task, unlike an actor, holds no CPU for long: Ray runs it wherever one is free. A lost one is sent again from here,
because Ray's own retries have no end when it kills workers for memory, unless `max_retries` is 0.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from osdl.batch.packing import PackedLister
from osdl.batch.parts import LEAST_USERS, Lister, Part, Users, part_spans
from osdl.core.errors import OsdlError
from osdl.core.system.environment import environment
from osdl.core.system.threads import single_threaded_blas
from osdl.distributed.cluster_state import Patience, living_nodes
from osdl.sweep.ray_tune.losses import reason_in

RETRIES = 5
_TURN_SECONDS, _LOOK_SECONDS = 0.25, 2.0
# Once a CPU has been seen to be free, a worker may take this long to start on it and to load its libraries.
_STARTING_SECONDS = 30.0
# Tasks wait in line, so that no CPU waits for the driver, and so that an autoscaler sees the demand.
_TASKS_PER_CPU, _SPARE_TASKS = 2, 8
# Once glibc has freed a piece this large, it keeps a block's arrays for the next, and does not ask for new pages.
_KEPT_BYTES = 31 * 2**20


def start_worker() -> None:
    """To run this, Ray starts a worker, which imports all that `make_part` needs."""


def make_part(lister: PackedLister, users: Users) -> Iterator[Part | None]:
    yield None  # which tells the driver that this task has a CPU
    np.empty(_KEPT_BYTES, np.uint8)
    with environment({"OSDL_NUM_THREADS": "1"}), single_threaded_blas():
        part = lister.unpacked().part_for(users)
    yield part


@dataclass(frozen=True)
class _Attempt:
    """A task for the part `number`. `limit` is how many tasks could exist when it was sent."""

    number: int
    span: slice
    limit: int | None


class PartTasks:
    """At most `workers` run at once. Only a few more than can run exist at a time, which bounds the memory."""

    def __init__(self, lister: Lister, users: Users, workers: int | None, patience: Patience) -> None:
        self._users, self._workers, self._patience = users, workers, patience
        # Ray starts a task's worker only once the model has reached its node. These let the two overlap.
        start = ray.remote(start_worker).options(num_cpus=1, max_retries=0, scheduling_strategy="SPREAD")
        needed = min(ray.available_resources().get("CPU", 0), workers or math.inf, len(users) // LEAST_USERS)
        self._starts = [start.remote() for _ in range(int(needed))]
        self._lister = ray.put(PackedLister.of(lister))
        self._due = enumerate(part_spans(lister, users, lambda: min(self._cpus, workers or self._cpus)))
        self._task = ray.remote(make_part).options(num_cpus=1, max_retries=0)
        self._attempts: dict[Any, _Attempt] = {}
        self._lost: list[tuple[int, slice]] = []
        self._losses: Counter[int] = Counter()
        self._begun: set[Any] = set()
        self._cpus, self._next_look, self._had_cpu_at = 0, 0.0, -math.inf

    def parts(self, on_turn: Callable[[], None]) -> Generator[tuple[int, Part], None, None]:
        """Each with its number, as they come. `on_turn` is called often, and may raise."""
        try:
            self._send_more()
            while self._attempts:
                on_turn()
                ready, _ = ray.wait(list(self._attempts), timeout=_TURN_SECONDS)
                made = [each for task in ready if (each := self._received(task))]
                self._send_more()
                yield from made
        finally:
            for task in (*self._starts, *self._attempts):
                ray.cancel(task)

    def _received(self, task: Any) -> tuple[int, Part] | None:
        try:
            part = ray.get(next(task))
        except RayError as error:
            self._send_again(task, error)
            return None
        if part is None:
            self._begun.add(task)
            return None
        self._begun.discard(task)
        self._had_cpu_at = time.monotonic()
        return self._attempts.pop(task).number, part

    def _send_again(self, task: Any, error: RayError) -> None:
        """When memory is short, fewer run at once. A part's loss to memory counts only once it ran alone."""
        attempt, is_for_memory = self._attempts.pop(task), isinstance(error, OutOfMemoryError | MemoryError)
        self._begun.discard(task)
        self._had_cpu_at = time.monotonic()
        if is_for_memory and attempt.limit != 1:
            if attempt.limit == self._workers:  # or it was sent before the last cut
                self._workers = max(min(self._cpus, self._workers or self._cpus) // 2, 1)
                self._patience.say(f"The memory ran short, so the workers are cut to {self._workers}.")
        else:
            self._losses[attempt.number] += 1
            would_recur = isinstance(error, RayTaskError) and not is_for_memory
            if would_recur or self._losses[attempt.number] > RETRIES:
                raise _explained(error) from None
        self._lost.append((attempt.number, attempt.span))

    def _look_around(self) -> None:
        now = time.monotonic()
        self._next_look, self._cpus = now + _LOOK_SECONDS, int(sum(node["CPU"] for node in living_nodes().values()))
        if ray.available_resources().get("CPU", 0) >= 1:
            self._had_cpu_at = now
        is_served = self._cpus and (self._begun or now - self._had_cpu_at < _STARTING_SECONDS)
        self._patience.check(self._cpus, is_waiting=bool(self._attempts) and not is_served)

    def _send_more(self) -> None:
        if time.monotonic() >= self._next_look:
            self._look_around()
        most = _TASKS_PER_CPU * self._cpus + _SPARE_TASKS
        while len(self._attempts) < min(most, self._workers or most):
            if not (due := self._lost.pop() if self._lost else next(self._due, None)):
                return
            number, span = due
            task = self._task.remote(self._lister, self._users.span(span))
            self._attempts[task] = _Attempt(number, span, self._workers)


def _explained(error: RayError) -> OsdlError:
    if isinstance(error, OutOfMemoryError | MemoryError):
        return OsdlError(
            "The lists ran out of memory, even with one worker. Free some or use a larger machine, and run it again."
        )
    return OsdlError(
        f"Ray's workers could not make the lists ({reason_in(str(error))}). Check that every node has this version "
        "of osdl, free memory and free disk, and run the same command again."
    )
