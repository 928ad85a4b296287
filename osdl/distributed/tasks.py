"""`map_tasks` on Ray. A function's large arrays go to the object store once, and its tasks read them in place."""

import io
import pickle
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from math import ceil
from typing import Any

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from osdl.core.errors import OsdlError
from osdl.core.system.environment import environment
from osdl.core.system.tasks import TaskRunner
from osdl.core.system.threads import single_threaded_blas
from osdl.distributed.cluster_state import Patience, living_nodes

RETRIES = 5
_SMALLEST_SHARED_BYTES = 2**18
# Blocks are dealt into about this many tasks for each CPU, with at most so many in each.
_TASKS_PER_CPU, _MOST_BLOCKS = 8, 64
_WAIT_SECONDS = 60.0

# In a worker, the function of its last task, which keeps what it has worked out for the next.
_last_function: dict[str, Callable[[Any], Any]] = {}


def _run(name: str, pickled: bytes, blocks: list[Any], *arrays: np.ndarray) -> list[Any]:
    if name not in _last_function:
        _last_function.clear()
        _last_function[name] = _Unpickler(io.BytesIO(pickled), arrays).load()
    with environment({"OSDL_NUM_THREADS": "1"}), single_threaded_blas():
        return list(map(_last_function[name], blocks))


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, arrays: tuple[np.ndarray, ...]) -> None:
        super().__init__(stream)
        self._arrays = arrays

    def persistent_load(self, index: int) -> np.ndarray:
        return self._arrays[index]


class _Pickler(cloudpickle.CloudPickler):
    """It leaves out large arrays, and lists them in `arrays` instead."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.arrays: list[np.ndarray] = []

    def persistent_id(self, value: Any) -> int | None:
        if type(value) is not np.ndarray or value.nbytes < _SMALLEST_SHARED_BYTES or value.dtype.hasobject:
            return None
        if all(each is not value for each in self.arrays):
            self.arrays.append(value)
        return next(index for index, each in enumerate(self.arrays) if each is value)


class RayRunner(TaskRunner):
    """At most `workers` tasks run at once. Ray runs a task again if its worker or its node is lost."""

    is_distributed = True

    def __init__(self, workers: int | None, say: Callable[[str], None]) -> None:
        super().__init__(say)
        self.workers, self._patience = workers, Patience(_WAIT_SECONDS, say)
        self._task = ray.remote(_run).options(num_cpus=1, max_retries=RETRIES)
        self._shared: dict[int, Any] = {}

    def _reference(self, array: np.ndarray) -> Any:
        """It lasts as long as the array, which must not change meanwhile."""
        if id(array) not in self._shared:
            self._shared[id(array)] = ray.put(array)
            weakref.finalize(array, self._shared.pop, id(array), None)
        return self._shared[id(array)]

    def cpus(self) -> int:
        """Those that this job may use. It waits a while for a cluster that has none."""
        while not (cpus := int(sum(node["CPU"] for node in living_nodes().values()))):
            self._patience.check(0, is_waiting=True)
            time.sleep(0.5)
        self._patience.check(cpus, is_waiting=False)
        return min(cpus, self.workers or cpus)

    def map(self, function: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[Any]:
        blocks, cpus, name = list(blocks), self.cpus(), uuid.uuid4().hex
        (pickler := _Pickler(stream := io.BytesIO())).dump(function)
        pickled, arrays = ray.put(stream.getvalue()), list(map(self._reference, pickler.arrays))
        size = min(max(ceil(len(blocks) / (_TASKS_PER_CPU * cpus)), 1), _MOST_BLOCKS)
        due = deque(blocks[first : first + size] for first in range(0, len(blocks), size))
        sent: deque[Any] = deque()
        try:
            while due or sent:
                running = ray.wait(list(sent), num_returns=len(sent), timeout=0, fetch_local=False)[1] if sent else []
                # Results are taken in order, and only a few may wait their turn, which bounds the memory.
                if due and len(running) < (self.workers or 2 * cpus) and len(sent) < 4 * cpus:
                    sent.append(self._task.remote(name, pickled, due.popleft(), *arrays))
                elif sent[0] in running:
                    ray.wait(running, fetch_local=False)
                else:
                    yield from ray.get(sent.popleft())
        finally:
            for task in sent:
                ray.cancel(task)

    def close(self) -> None:
        self._shared.clear()


@contextmanager
def explained_faults() -> Iterator[None]:
    """Ray's faults as the user's errors. A task's own error is raised as it would be without Ray."""
    try:
        yield
    except RayError as error:
        cause = error.cause if isinstance(error, RayTaskError) else error
        if isinstance(cause, OsdlError | OSError):
            raise cause from None
        if isinstance(cause, OutOfMemoryError | MemoryError):
            raise OsdlError("Ray's workers ran out of memory. Free some, or give fewer --workers.") from None
        reason = f"{type(cause).__name__}: {cause}".partition("\n")[0][:300]
        raise OsdlError(
            f"Ray's workers could not do their part ({reason}). Check that every node has this version of osdl, "
            "free memory and free disk, and run the same command again."
        ) from None
