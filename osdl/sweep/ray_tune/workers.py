"""What trials and final stages have in common on Ray: the room for them, their inputs, and their faults."""

import re
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ray

from osdl.distributed.cluster_state import Patience, living_nodes
from osdl.evaluation.dataset import Dataset
from osdl.evaluation.list_dataset import ListDataset
from osdl.sweep.journal import Journal
from osdl.sweep.ray_tune.losses import MAX_LOSSES, NODE_TIMEOUT_SECONDS, Losses, reason_in
from osdl.sweep.ray_tune.trainable import Assignment, Delivery, load_libraries
from osdl.sweep.request import Request
from osdl.sweep.worker.jobs import Job, JobQueue

_LOOK_SECONDS = 2.0
# Time for the memory of ended workers, and for a passing shortage, to be freed.
_MEMORY_PAUSE_SECONDS = 2.0


class Workers:
    """`memory` is the bytes that each is expected to need. `on_turn` is called often, and may raise."""

    def __init__(
        self,
        *,
        request: Request,
        dataset: Dataset | ListDataset,
        journal: Journal,
        memory: int,
        is_local: bool,
        say: Callable[[str], None],
        on_turn: Callable[[], None],
    ) -> None:
        self.request, self.journal, self.memory = request, journal, memory
        self.is_local, self.say, self.on_turn = is_local, say, on_turn
        self.cpus_each, self.nodes = 1, living_nodes()
        self.losses = Losses(living_nodes, 0 if is_local else NODE_TIMEOUT_SECONDS)
        self.patience = Patience(request.wait, say)
        self.preparing: list[Any] = []
        self._last_look = 0.0
        # The ids of users go apart, as only the final stages read them.
        self._splits, self._rest = ray.put(dataset.splits), ray.put(replace(dataset, splits=None))  # type: ignore[arg-type]
        self._marker = journal.files / f".{uuid.uuid4().hex}"
        journal.put(self._marker.name, b"")

    def capped(self, cpus: int) -> int:
        return min(cpus, self.request.workers or cpus)

    @property
    def node_sizes(self) -> list[int]:
        return [int(node["CPU"]) for node in self.nodes.values()]

    @property
    def most_cpus_each(self) -> int:
        return self.capped(max(self.node_sizes, default=1))

    def resources(self) -> dict[str, float]:
        """Of one worker. Memory is asked for only where it limits their number, and never more than a node has."""
        sizes = [(node["memory"], node["CPU"]) for node in self.nodes.values() if "memory" in node]
        fits = all(self.memory * cpus <= memory * self.cpus_each for memory, cpus in sizes)
        return {"CPU": self.cpus_each} | ({} if fits else {"memory": min(self.memory, max(sizes)[0])})

    def prepare_for_tasks(self) -> None:
        """While a core has nothing to do, the process that will run the final stages loads its libraries."""
        if self.is_local and not self.preparing:
            self.preparing = [ray.remote(load_libraries).options(num_cpus=0, max_retries=0).remote()]

    def assignment(self, job: Job, threads: int) -> Assignment:
        paths = [] if self.is_local else [self.journal.files / name for name in job.inputs]
        return Assignment(
            job=job,
            threads=threads,
            spec=self.request.spec,
            splits=self._splits,
            rest=self._rest,
            marker=self._marker,
            files={path.name: path.read_bytes() for path in paths if path.exists()},
        )

    def take(self, delivery: Delivery, queue: JobQueue) -> None:
        if delivery.fault:
            raise delivery.fault
        for name, content in delivery.files.items():
            self.journal.put(name, content)
        self.losses.note_success()
        queue.report(delivery.result)

    def note_loss(self, key: str | None, node: str | None, error: str, others: int) -> bool:
        """Whether the job may run again at once. If not, `look_around` will decide."""
        if "low on memory" in error:
            raise MemoryError
        suspect = None if re.search(r"Object\w+Error|OwnerDiedError", error) else key  # no job loses an object
        may_run_again = self.losses.note_loss(suspect, node, workers=others + 1, error=(reason := reason_in(error)))
        if node:
            self.say(f"A worker was lost ({reason}). Its work goes on elsewhere.")
        return may_run_again

    def use_fewer(self, keys: list[str]) -> None:
        """After the memory ran short during those jobs. Each worker takes twice the CPUs, up to a whole node."""
        if self.cpus_each >= self.most_cpus_each:
            for key in keys or [""]:
                self.losses.note_memory_kill_alone(key)
            self.say("The memory ran short. Trying again.")
        else:
            self.cpus_each = min(2 * self.cpus_each, self.most_cpus_each)
            self.say("The memory ran short. Going on with fewer workers.")
        time.sleep(_MEMORY_PAUSE_SECONDS)

    def look_around(self, queue: JobQueue, *, is_waiting: bool) -> None:
        """`is_waiting` says that there is work, and none of it has begun."""
        self.on_turn()
        for key, is_to_blame in self.losses.verdicts().items():
            if is_to_blame:
                queue.give_up(key, f"Its worker died {MAX_LOSSES} times ({self.losses.last_errors[key]}).")
            else:
                queue.retry(key)
        if self.is_local or time.monotonic() - self._last_look < min(_LOOK_SECONDS, self.request.wait):
            return
        self._last_look, self.nodes = time.monotonic(), living_nodes()
        self.patience.check(sum(self.node_sizes), is_waiting=is_waiting)
