"""The public logs as shards: split for the next item if their times only count events, and otherwise as by default."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
from protocols import movielens, movielens_1m, movietweetings, next_item, retail

from osdl import SplitOptions
from osdl.data.ingest import ingest

LOGS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "retail": retail,
    "beauty": lambda data: pd.read_csv(data / "amazon-beauty" / "events.csv.gz"),
    "movietweetings": lambda data: movietweetings(data).drop(columns="rating"),
    "movielens": lambda data: movielens(data).drop(columns="rating"),
    "movielens-1m": movielens_1m,
}
_NEXT_ITEM = ("beauty", "movielens-1m")


def shards_of(name: str, data: Path, folder: Path) -> Path:
    log, split = LOGS[name](data), None
    if name in _NEXT_ITEM:
        task = next_item(log)
        log, split = task.train, SplitOptions(validation=task.history.drop(task.train.index), test=task.test)
    ingest([log], folder / name, split=split)
    return folder / name
