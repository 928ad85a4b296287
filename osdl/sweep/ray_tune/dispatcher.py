"""Which worker does which job, with how many CPUs, and how many workers there should be."""

import math
import re
import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray

from osdl.core.errors import OsdlError
from osdl.sweep.journal import Journal
from osdl.sweep.ray_tune import cluster_state
from osdl.sweep.ray_tune.losses import MAX_LOSSES, NODE_TIMEOUT_SECONDS, Losses
from osdl.sweep.ray_tune.trainable import Arrival, Assignment, Delivery
from osdl.sweep.stages import Stages
from osdl.sweep.worker.jobs import Job, JobQueue

# Workers that wait for a CPU are the demand that an autoscaler sees. There may be as many as have one, or this many.
SPARE_DEMAND = 32
# On a shared cluster, a worker that has had nothing to do for this long gives its CPU back.
IDLE_SECONDS = 30.0
# Idle workers take turns to ask for a job, about this often in all.
_ASKING_SECONDS = 0.015
_LOOK_SECONDS = 2.0


class OutOfMemory(Exception):
    """Ends a round of Tune, so that the next can have fewer workers."""


@dataclass
class Worker:
    """It has no `arrival` while it waits for a CPU or starts."""

    name: str
    arrival: Arrival | None = None
    job: Job | None = None
    threads: int = 0
    idle_since: float = 0.0
    last_call: Any = None

    @property
    def node(self) -> str | None:
        return self.arrival.node if self.arrival else None


class Dispatcher:
    """`shared` is what every worker gets once, and `memory` the bytes that each is expected to need."""

    def __init__(
        self,
        *,
        stages: Stages,
        journal: Journal,
        shared: dict[str, Any],
        memory: int,
        is_local: bool,
        patience: float,
        say: Callable[[str], None],
    ) -> None:
        self.stages, self.journal, self.shared, self.memory = stages, journal, shared, memory
        self.is_local, self.patience, self.say = is_local, patience, say
        self.workers: dict[str, Worker] = {}
        self.cpus_each = 1
        self.nodes = cluster_state.living_nodes()
        self.losses = Losses(cluster_state.living_nodes, 0 if is_local else NODE_TIMEOUT_SECONDS)
        self._kept: dict[str, tuple[str, Any]] = {}  # for each file in the object store, its worker and reference
        self._last_busy = self._last_look = time.monotonic()
        self._has_warned = False
        self._marker = f".{uuid.uuid4().hex}"
        journal.put(self._marker, b"")

    @property
    def _queue(self) -> JobQueue:
        assert self.stages.current
        return self.stages.current

    def _busy(self) -> list[Worker]:
        return [worker for worker in self.workers.values() if worker.job]

    def new_worker(self, trial_id: str) -> dict[str, Any] | None:
        """The config of one more worker, if there is work and may be room for it."""
        room = sum(int(node["CPU"]) // self.cpus_each for node in self.nodes.values())
        if not self.is_local:
            room += max(room, SPARE_DEMAND)
        if self.workers and len(self.workers) >= min(room, len(self._busy()) + self._queue.jobs_due):
            return None
        name = cluster_state.GROUP_PREFIX + uuid.uuid4().hex
        self.workers[trial_id] = Worker(name)
        places = {"journal": str(self.journal.files), "marker": self._marker}
        return {"name": name, "cpus": self.cpus_each, "memory": self._reserved_memory(), **places}

    def _reserved_memory(self) -> float:
        """Asked for only where it limits the number of workers, and never more than a node has."""
        sizes = [(node["memory"], node["CPU"]) for node in self.nodes.values() if "memory" in node]
        if all(self.memory * cpus <= memory * self.cpus_each for memory, cpus in sizes):
            return 0
        return min(self.memory, max(memory for memory, _ in sizes))

    def on_result(self, trial_id: str, content: Arrival | Delivery | None) -> bool:
        """Takes in what a worker's step returned, and sets its next step. Returns whether it is to go on."""
        worker = self.workers[trial_id]
        if isinstance(content, Arrival):
            worker.arrival, self.nodes = content, cluster_state.living_nodes()
            content.actor.share.remote(self.shared)
        elif content:
            self._take_delivery(worker, content)
        elif worker.job:
            ray.get(worker.last_call)  # raises whatever kept the job from reaching it
            return True
        if content:
            worker.idle_since = time.monotonic()
        if self.stages.current is None:
            return True
        assert worker.arrival
        assignment = self._assignment(worker)
        if not assignment and self._can_be_spared(worker):
            del self.workers[trial_id]
            return False
        idle = 0 if assignment else sum(bool(each.arrival and not each.job) for each in self.workers.values())
        pause = _ASKING_SECONDS * idle + self._drowsiness(worker)
        worker.last_call = worker.arrival.actor.assign.remote(assignment, pause)
        return True

    def _drowsiness(self, worker: Worker) -> float:
        """The longer a worker has been idle, the less often it asks, as asking takes the driver's time."""
        return min((time.monotonic() - worker.idle_since) / 10, 0.2)

    def _take_delivery(self, worker: Worker, delivery: Delivery) -> None:
        if isinstance(delivery.fault, MemoryError):
            raise OutOfMemory
        if delivery.fault:
            raise delivery.fault
        for name, content in delivery.files.items():
            self.journal.put(name, content)
        self._kept |= {name: (worker.name, reference) for name, reference in delivery.kept.items()}
        worker.job = None
        self.losses.note_success()
        self._queue.report(delivery.result)
        self.stages.advance()

    def _assignment(self, worker: Worker) -> Assignment | None:
        queue = self._queue
        if not queue.jobs_due:
            return None
        if not (threads := self._threads_for_long_job(worker) if queue.wants_many_cpus else self.cpus_each):
            return None
        worker.job, worker.threads = (job := queue.next_job()), threads
        assert worker.arrival
        paths = [] if worker.arrival.sees_journal else [self.journal.files / name for name in job.inputs]
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
        kept = {name: self._kept[name][1] for name in job.inputs if name in self._kept}
        return Assignment(job=job, threads=threads, files=files, kept=kept)

    def _threads_for_long_job(self, worker: Worker) -> int:
        """A fair share of the CPUs of our idle workers and of those that nobody holds, on the roomiest node."""
        held = Counter(each.node for each in self.workers.values() if each.node in self.nodes)
        free = cluster_state.free_cpus()
        room = {
            node: min(count * self.cpus_each + free, int(self.nodes[node]["CPU"]))
            for node, count in held.items()
            if node
        }
        if self.is_local:  # Ray's count of free CPUs lags, and here they are all ours
            room = {node: int(self.nodes[node]["CPU"]) for node in room}
        for each in self._busy():
            if each.node in room:
                room[each.node] -= each.threads
        own = room.get(worker.node or "", 0)
        with_idle_worker = [room[each.node] for each in self.workers.values() if each.node in room and not each.job]
        if own <= 0 or own < max(with_idle_worker):
            return 0
        return min(own, math.ceil(sum(max(cpus, 0) for cpus in room.values()) / self._queue.jobs_due))

    def _can_be_spared(self, worker: Worker) -> bool:
        if self.is_local or time.monotonic() - worker.idle_since < IDLE_SECONDS:
            return False
        lends_its_cpu = any(each.node == worker.node and each.threads > self.cpus_each for each in self._busy())
        keeps_files = any(owner == worker.name for owner, _ in self._kept.values())
        return bool(self._busy()) and not (lends_its_cpu or keeps_files or self._queue.jobs_due)

    def on_loss(self, trial_id: str, error: str) -> None:
        if trial_id not in self.workers:
            return
        if "low on memory" in error:
            raise OutOfMemory
        worker = self.workers.pop(trial_id)
        self._kept = {name: kept for name, kept in self._kept.items() if kept[0] != worker.name}
        key, last_line = worker.job.key if worker.job else None, (error.strip().splitlines() or ["no message"])[-1]
        arrived = sum(each.arrival is not None for each in self.workers.values())
        suspect = None if re.search(r"Object\w+Error|OwnerDiedError", error) else key  # no job loses an object
        may_run_again = self.losses.note_loss(suspect, worker.node, workers=arrived + 1, error=last_line)
        if key:
            self.say("A worker was lost. Its work goes on elsewhere.")
            if may_run_again:
                self._queue.retry(key)

    def use_fewer_workers(self) -> None:
        """Each takes twice the CPUs, up to a whole node."""
        largest = max((int(node["CPU"]) for node in self.nodes.values()), default=1)
        if self.cpus_each >= largest:
            for key in [worker.job.key for worker in self._busy() if worker.job] or [""]:
                self.losses.note_memory_kill_alone(key)
            self.say("The memory ran short. Trying again.")
        else:
            self.cpus_each = min(2 * self.cpus_each, largest)
            self.say("The memory ran short. Going on with fewer workers.")

    def release_workers(self) -> None:
        """Their jobs are due again, and count as nobody's fault."""
        for worker in self.workers.values():
            cluster_state.release(worker.name)
            if worker.job:
                self._queue.retry(worker.job.key)
        self.workers, self._kept, self._last_busy = {}, {}, time.monotonic()

    def look_around(self) -> None:
        """Tune would wait for ever on a cluster that cannot run anything."""
        for key, is_to_blame in self.losses.verdicts().items():
            if is_to_blame:
                self._queue.give_up(key, f"Its worker died {MAX_LOSSES} times, perhaps for want of memory.")
                self.stages.advance()
            else:
                self._queue.retry(key)
        now = time.monotonic()
        if now - self._last_look < min(_LOOK_SECONDS, self.patience) or not self.stages.current:
            return
        self._last_look, self.nodes = now, cluster_state.living_nodes()
        self._kept = {name: kept for name, kept in self._kept.items() if self._queue.needs(name)}
        sizes = [int(node["CPU"]) for node in self.nodes.values()]
        # Ours are at work or starting, or another sweep's will make way.
        if any(each.arrival for each in self.workers.values()) or (sizes and cluster_state.a_sweep_holds_cpus()):
            self._last_busy = now
        elif now - self._last_busy >= self.patience:
            cause = f"all {sum(sizes)} are taken by other work" if sizes else "it has none"
            raise OsdlError(
                f"The Ray cluster had no usable CPU for {self.patience:g} s: {cause}. Add a node or free a CPU, "
                "and run the same command again. --wait sets how long to wait."
            )
        elif not self._has_warned and now - self._last_busy >= 2 * _LOOK_SECONDS:
            self._has_warned = True
            self.say(f"Waiting up to {self.patience:g} s for a free CPU on the Ray cluster.")
