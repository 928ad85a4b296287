"""This code beside a release: whether both give the same lists, and the processor time of a fit and of lists.

    python benchmarks/against_release.py DATA PYTHON [TASK...] [--rounds N]

PYTHON has the release. The two take turns, each in a new process on one thread, and the least time of each counts.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from protocols import TASKS, movielens

import osdl

RATINGS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "timed-ratings": movielens,
    "plain-ratings": lambda data: movielens(data).drop(columns="time"),
}
SINGLE_LISTS = 300


def measured(data: Path, task: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    train, seconds = RATINGS[task](data) if task in RATINGS else TASKS[task][0](data).train, {}
    osdl.fit(train.sample(3000, random_state=0)).recommend()  # loads the kernels

    def timed(name: str, work: Callable[[], Any]) -> Any:
        began = time.process_time()
        result = work()
        seconds[name] = time.process_time() - began
        return result

    model = timed("fit", lambda: osdl.fit(train))
    users = model.users_[:3000]
    model.recommend(users[0])
    lists = timed("lists in one call", lambda: model.recommend(users))
    timed("single lists", lambda: [model.recommend(user) for user in users[:SINGLE_LISTS]])
    return {"seconds": seconds, "items": lists["item"].astype(str).tolist()}


def compare(data: Path, released: str, task: str, rounds: int) -> None:
    environment = os.environ | {"OSDL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    runs: dict[str, list[Any]] = {sys.executable: [], released: []}
    for _ in range(rounds):
        for python, own in runs.items():
            command = [python, __file__, str(data), released, task, "--measure"]
            own.append(json.loads(subprocess.check_output(command, env=environment)))
    ours, theirs = runs.values()
    same = (pd.Series(ours[0]["items"]) == pd.Series(theirs[0]["items"])).mean()
    print(f"{task}: {same:.1%} of the lists' rows are the same", flush=True)
    for name in ours[0]["seconds"]:
        new, old = (min(run["seconds"][name] for run in each) for each in (ours, theirs))
        print(f"  {name}: {new:.2f} s, or {new / old:.2f} times the release's", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("python")
    parser.add_argument("tasks", nargs="*", default=["retail", *RATINGS], help=", ".join([*TASKS, *RATINGS]))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for task in options.tasks:
        if options.measure:
            print(json.dumps(measured(options.data, task)))
        else:
            compare(options.data, options.python, task, options.rounds)


if __name__ == "__main__":
    main()
