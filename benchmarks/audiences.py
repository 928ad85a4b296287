"""Audiences: `recommend_users` beside a tuned simple peer, and what they cost.

    python benchmarks/audiences.py DATA [TASK...] [--earlier]
    python benchmarks/audiences.py DATA --costs

For each item with ten users or more in the next period, 100 users are listed. The peer lists those who have had the
item lately, plus those who are active. It gets its best setting on the test period itself, which favours it.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from protocols import TASKS, Task, next_period

import osdl
from osdl.ranking.training.audiences import AudienceExamples

LENGTH, FEWEST_BUYERS = 100, 10
DAY = 86_400
HALF_LIVES, ACTIVITY_WEIGHTS = (7, 30, 60, 120, 240, 1000), (0.1, 0.3, 1, 3, 10)


class Protocol:
    """Tables of the tested items × the users of the training part."""

    def __init__(self, task: Task, repeats: bool) -> None:
        self.train, test = task.train.drop_duplicates(), task.test.drop_duplicates(["user", "item"])
        if not repeats:
            test = test[~pd.MultiIndex.from_frame(test[["user", "item"]]).isin(self._pairs())]
        buyers = test.loc[test["item"].isin(self.train["item"]), "item"].value_counts()
        self.items, self.users = buyers.index[buyers >= FEWEST_BUYERS], pd.Index(self.train["user"].unique())
        self.is_wanted = self.table(test, 1) > 0
        self.is_barred = (self.table(self.train, 1) > 0) & (not repeats)

    def _pairs(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self.train[["user", "item"]])

    def table(self, rows: pd.DataFrame, weights: Any) -> np.ndarray:
        items, users = self.items.get_indexer(rows["item"]), self.users.get_indexer(rows["user"])
        table = np.zeros((len(self.items) + 1, len(self.users)))  # the last row takes the other items
        np.add.at(table, (items, users), weights)
        return table[:-1]

    def ndcg(self, scores: np.ndarray) -> float:
        best = np.argsort(np.where(self.is_barred, np.inf, -scores), axis=1)[:, :LENGTH]
        discounts = 1 / np.log2(np.arange(LENGTH) + 2)
        ideal = discounts.cumsum()[np.minimum(self.is_wanted.sum(axis=1), LENGTH) - 1]
        return float(np.mean(np.take_along_axis(self.is_wanted, best, axis=1) @ discounts / ideal))

    def recency(self, half_life: float) -> np.ndarray:
        return np.exp2((self.train["time"] - self.train["time"].max()).to_numpy() / DAY / half_life)

    def best_peer(self, unit: str) -> tuple[float, str]:
        """Activity is the number of a user's "events" or "visits", over that of the most active user."""
        users, is_visit = self.users.get_indexer(self.train["user"]), ~self.train.duplicated(["user", "time"])
        results = []
        for half_life in HALF_LIVES:
            own = self.table(self.train, weights := self.recency(half_life))
            activity = np.bincount(users, weights * is_visit if unit == "visits" else weights)
            for weight in ACTIVITY_WEIGHTS:
                setting = f"half-life {half_life} days, {weight} × {unit}"
                results.append((self.ndcg(own + weight * activity / activity.max()), setting))
        return max(results)


def compare(name: str, task: Task) -> None:
    model = osdl.fit(task.train)
    protocol = Protocol(task, model.repeats_)
    lists = model.recommend_users(list(protocol.items), LENGTH)
    ours = protocol.ndcg(protocol.table(lists, 1 / lists["rank"]))
    print(f"{name}: nDCG@{LENGTH} of {len(protocol.items):,} items\n  {ours:.4f}  osdl")
    for peer, setting in map(protocol.best_peer, ("visits", "events")):
        print(f"  {peer:.4f}  peer with {setting}; osdl is {ours / peer - 1:+.1%}", flush=True)


def cpu_seconds(function: Callable[[], Any]) -> float:
    began = time.process_time()
    function()
    return time.process_time() - began


def share_of_fit(log: pd.DataFrame) -> float:
    """The CPU time that a fit spends on audiences, over that of the rest of it."""
    seconds = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began, result = time.process_time(), method(*arguments)
            seconds.append(time.process_time() - began)
            return result

        return call

    with patch.multiple(AudienceExamples, add=timed(AudienceExamples.add), fitted=timed(AudienceExamples.fitted)):
        whole = cpu_seconds(lambda: osdl.fit(log))
    return sum(seconds) / (whole - sum(seconds))


def many_users(log: pd.DataFrame, count: int, events: int) -> pd.DataFrame:
    """`count` users, each with a run of the log's events that is `events` long on average."""
    random, log = np.random.default_rng(0), log.sort_values(["user", "time"])
    sizes = random.geometric(1 / events, count)
    rows = np.repeat(random.integers(len(log), size=count) - sizes.cumsum(), sizes) + np.arange(sizes.sum())
    return log.iloc[rows % len(log)].assign(user=np.repeat(np.arange(count), sizes))


def costs(log: pd.DataFrame, events: int) -> None:
    print(f"Audiences add {share_of_fit(log):.1%} to the CPU time of a fit on Online Retail.", flush=True)
    large, item = many_users(log, 100_000, events), log["item"].mode()[0]
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        osdl.fit(large).save(path := Path(folder, "model.npz"))
        model = osdl.load(path)
    seconds = {"first after a load": cpu_seconds(lambda: model.recommend_users(item))}
    seconds["next"] = cpu_seconds(lambda: model.recommend_users(item))
    model.recommend(0)
    one_list = cpu_seconds(lambda: [model.recommend(user) for user in range(500)]) / 500
    model.partial_fit(large.tail(5).assign(time=large["time"].max() + 1))
    seconds["first after an update"] = cpu_seconds(lambda: model.recommend_users(item))
    print(f"One audience from 100,000 users with {len(large):,} events, in lists of {1000 * one_list:.1f} ms:")
    print("\n".join(f"{each / one_list:8.0f}  {label}" for label, each in seconds.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", default=["retail"], help="retail, movietweetings, movielens-next-period")
    parser.add_argument("--earlier", action="store_true", help="test on the next period of the training part")
    parser.add_argument("--costs", action="store_true", help="measure times instead")
    parser.add_argument("--events", type=int, default=30, help="how many each of the 100,000 users has")
    options = parser.parse_args()
    warnings.simplefilter("ignore", osdl.FallbackWarning)
    if options.costs:
        log = TASKS["retail"][0](options.data).train
        osdl.fit(log.head(20_000)).recommend_users(log["item"].iloc[0])  # loads the kernels
        costs(log, options.events)
        return
    for name in options.tasks:
        task = TASKS[name][0](options.data)
        compare(name, next_period(task.train) if options.earlier else task)


if __name__ == "__main__":
    main()
