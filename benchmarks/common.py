"""What the benchmarks share: a data set's splits, timing and memory."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import psutil

from osdl.data.ingest import ingest

Result = TypeVar("Result")


class Frames(NamedTuple):
    train: pd.DataFrame
    validation: pd.DataFrame
    test: pd.DataFrame


@contextmanager
def shards_of(source: str, seed: int = 0) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        ingest([source], Path(folder, "shards"), seed=seed)
        yield Path(folder, "shards")


def frames_of(shards: Path) -> Frames:
    """With whole-number ids, which every library takes."""
    ratings = pd.read_parquet(shards).astype({"user": int, "item": int})
    return Frames(
        *(ratings[ratings["split"] == name].drop(columns="split").reset_index(drop=True) for name in Frames._fields)
    )


def timed(function: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result, and the median time."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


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
