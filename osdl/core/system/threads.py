"""The cores and memory that this process may use, and a thread pool for kernels, which release the GIL."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

from osdl.core.system.blas import LIMIT

Block = TypeVar("Block")
Result = TypeVar("Result")


def thread_count() -> int:
    for variable in ("OSDL_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(variable, "")).isdigit() and int(value) > 0:
            return int(value)
    return usable_cores()


def usable_cores() -> int:
    """The number of cores that this process may run on, or fewer if its container has a CPU limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, round(min(cores, cpu_limit())))


def usable_memory() -> int:
    """The machine's memory in bytes, or its container's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for folder, name in product(_control_groups(Path("/"), "memory"), ("memory.max", "memory.limit_in_bytes")):
        with suppress(OSError, ValueError):
            limits.append(int((folder / name).read_text()))
    return min(limits)


def _control_groups(root: Path, controller: str) -> list[Path]:
    """The folders of this process's control group and of its ancestors, under cgroup v1 or v2."""
    folders = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, own = root / "sys/fs/cgroup" / (controllers and controller), Path(name.lstrip("/"))
                folders += [top / each for each in (own, *own.parents)]
    return folders


@cache
def cpu_limit(root: Path = Path("/")) -> float:
    """The tightest quota of this process's control groups, in CPUs. Infinite if there is none."""
    folders = _control_groups(root, "cpu")
    limit = math.inf
    for folder, names in product(folders, (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        with suppress(OSError, ValueError):  # no limit is written as "max" or as -1
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            limit = min(limit, quota / period) if quota > 0 else limit
    return limit


def map_blocks(function: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """As `map`, on a pool of threads. Only a few results are computed ahead, which bounds the memory."""
    blocks = list(blocks)
    threads = min(thread_count(), len(blocks)) if len(blocks) > 1 else 1
    if threads <= 1:
        yield from map(function, blocks)
        return
    with ThreadPoolExecutor(threads, initializer=LIMIT.extend_to_thread) as pool:
        ahead: deque[Future[Result]] = deque()
        for block in blocks:
            ahead.append(pool.submit(function, block))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of these jobs, which run at once if there are threads for that."""
    return list(map_blocks(lambda job: job(), jobs))


def single_threaded_blas(wanted: bool = True) -> AbstractContextManager[Any]:
    """Keeps matrix products from starting threads of their own, which would fight ours for the cores.

    Any threads may hold it at once. Never `yield` inside it, or the caller's own code would run under the limit.
    """
    return LIMIT.held() if wanted else nullcontext()
