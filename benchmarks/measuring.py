"""What all measures share: times, memory and Markdown tables."""

import re
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import psutil

import osdl

Result = TypeVar("Result")


def timed(
    function: Callable[[], Result], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[Result, float]:
    """The function's result, and its median time in seconds."""
    seconds = []
    for _ in range(repeats):
        began = clock()
        result = function()
        seconds.append(clock() - began)
    return result, float(np.median(seconds))


def cpu_timed(function: Callable[[], Result]) -> tuple[Result, float]:
    """The function's result, and the processor time of all threads in seconds."""
    return timed(function, clock=time.process_time)


def warm_up() -> None:
    """Load the kernels and what a fit imports, so that no time includes them."""
    from osdl.kernels.warming import load_kernels

    load_kernels(lambda message: print(message, file=sys.stderr))
    osdl.fit(osdl.read_events("demo-log"), feedback="events").recommend()


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """The result of a call in a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), warnings.simplefilter, ("ignore", UserWarning)) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has had resident. Unlike `ru_maxrss`, it does not start from the parent's."""
    (line,) = (line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


@contextmanager
def peak_memory() -> Iterator[dict[str, int]]:
    """The most bytes that any process started by this one has had "resident", and "private": not mapped or shared."""
    peaks, has_ended, own = {"resident": 0, "private": 0}, threading.Event(), psutil.Process()

    def watch() -> None:
        while not has_ended.wait(0.25):
            for process in own.children(recursive=True):
                with suppress(psutil.Error):
                    memory = process.memory_info()
                    peaks["resident"] = max(peaks["resident"], memory.rss)
                    peaks["private"] = max(peaks["private"], memory.rss - memory.shared)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        has_ended.set()
        watcher.join()


def rmse(predictions: Any, frame: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((np.asarray(predictions) - frame["rating"].to_numpy()) ** 2)))


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder."""
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        yield Path(folder)


def is_installed(module: str) -> bool:
    """Whether a peer's library is there. If not, it says so."""
    if not (found := find_spec(module)):
        print(f"Left out, as {module} is not installed. Install it with: pip install '.[peers]'", flush=True)
    return bool(found)


def check_names(names: Sequence[str], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"This measure has no {', '.join(unknown)}. Choose from: {', '.join(known)}.")


def print_row(*cells: object) -> None:
    """A row of a Markdown table, with true minus signs."""
    print("|", re.sub(r"(?<![\w^])-(?=\d)", "−", " | ".join(map(str, cells))), "|", flush=True)


def print_header(*headings: str) -> None:
    print()
    print_row(*headings)
    print_row(*["---"] * len(headings))


def print_columns(corner: str, columns: dict[str, dict[str, str]]) -> None:
    """A whole table, from each column's heading and its cells by the label of their row."""
    print_header(corner, *columns)
    for label in dict.fromkeys(label for cells in columns.values() for label in cells):
        print_row(label, *(cells.get(label, "") for cells in columns.values()))


def print_note(text: str) -> None:
    print(f"\n{text}", flush=True)
