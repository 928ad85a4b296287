"""Fits of large logs, and serving their models: python benchmarks/large_logs.py FOLDER MEASURE [options]

FOLDER keeps the generated logs and their models. A log has a million items with a long tail, 50 events a user on
average, and times over a year. It is Parquet files of 500,000 rows each, and every file has events of most users.

  size     time and peak memory of `osdl fit --workers 2`, for each of --events
  nodes    the same fit on a cluster of one core, and on one with a second node of one core
  server   the start and the memory of `osdl serve` with one worker and with two, on the models that `size` has left
  copies   nDCG@20 on 24 disjoint copies of Gowalla (--data), beside e416acb with its sampling off (--released)
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from common import peak_memory, timed
from generated import generated_tables
from protocols import gowalla
from serving import ask, serving
from sweep_times import Side

import osdl

ITEMS, USER_EVENTS, FILE_ROWS, YEAR = 1_000_000, 50, 500_000, 365 * 86_400
COPIES, JUDGED_USERS = 24, 20_000
OSDL = [sys.executable, "-m", "osdl"]
LISTS_OF_A_FIT = """
import sys, pandas as pd, osdl
osdl.fit
for module in list(sys.modules.values()):
    if module.__name__.startswith("osdl.") and "MOST_FITTED_RATINGS" in vars(module):
        module.MOST_FITTED_RATINGS = module._MOST_PAIRS = 1e18
train, users, out = sys.argv[1:]
osdl.fit(pd.read_parquet(train)).recommend(pd.read_parquet(users)["user"], 20).to_parquet(out)
"""


def generated_log(folder: Path, events: int) -> Path:
    """It is made whole in memory, at 12 bytes an event, and dealt into files in order of time."""
    if not (log := folder / f"log-{events}").exists():
        tables = generated_tables(events, events // USER_EVENTS, ITEMS)
        whole = pa.concat_tables(
            x.select(["user", "item"]).cast(pa.schema({"user": "int32", "item": "int32"})) for x in tables
        )
        whole, random = whole.combine_chunks(), np.random.default_rng(0)
        order, partial_log = random.permutation(np.arange(events, dtype=np.int32)), Path(tempfile.mkdtemp(dir=folder))
        for first in range(0, events, FILE_ROWS):
            part = whole.take(order[first : first + FILE_ROWS])
            times = 50 * YEAR + np.arange(first, first + len(part)) * YEAR // events
            pq.write_table(
                part.append_column("time", pa.array(times)), partial_log / f"part-{first // FILE_ROWS}.parquet"
            )
        partial_log.rename(log)
    return log


def size(given: argparse.Namespace) -> None:
    for events in given.events:
        command = [*OSDL, "fit", generated_log(given.folder, events), "--out", given.folder / f"model-{events}.npz"]
        with peak_memory() as peaks:
            seconds = timed(partial(subprocess.run, [*command, "--workers", "2"], check=True))[1]
        memory = ", ".join(f"{size / 1e9:.2f} GB {name}" for name, size in peaks.items())
        print(f"{events:,} events: {seconds:.0f} s; the largest process had {memory}", flush=True)


def nodes(given: argparse.Namespace) -> None:
    log, seconds, lists = generated_log(given.folder, given.events[0]), [], []
    with tempfile.TemporaryDirectory(prefix="osdl-") as folder:
        side = Side(sys.executable, Path(folder, "ray"), is_small=False)
        on_first_core = partial(os.sched_setaffinity, 0, side.cores[:1])
        for count in (1, 2):
            with side.cluster(*(f"1:{core}" for core in side.cores[:count])) as address:
                command = [*OSDL, "fit", log, "--out", model := Path(folder, "model.npz"), "--address", address]
                fit = partial(subprocess.run, command, check=True, env=side.settings, preexec_fn=on_first_core)
                seconds.append(timed(fit)[1])
            lists.append(osdl.load(model).recommend(list(range(1, 1001))))
    same = "the same" if lists[0].equals(lists[1]) else "DIFFERENT"
    print(f"{seconds[0]:.0f} s and {seconds[1]:.0f} s: {seconds[0] / seconds[1]:.2f} times as fast, with {same} lists")


def server(given: argparse.Namespace) -> None:
    """Memory is the sum of all processes' proportional set sizes, after 2,000 lists of random users."""
    for events in given.events:
        sizes, users = [], np.random.default_rng(0).integers(1, events // USER_EVENTS, 2000)
        for workers in (1, 2):
            with serving(given.folder / f"model-{events}.npz", "--workers", workers) as running:
                for user in users:
                    ask(HTTPConnection("127.0.0.1", running.port), "/recommend", str(user))
                processes = running.process.children(recursive=True)
                sizes.append(sum(each.memory_full_info().pss for each in processes) / 1e9)
                if workers == 1:
                    processes[0].kill()
                    again = timed(partial(ask, HTTPConnection("127.0.0.1", running.port), "/recommend", "1"))[1]
                    print(f"{events:,} events: a start takes {running.seconds_to_start:.1f} s, a worker {again:.1f} s")
        print(f"  one worker has {sizes[0]:.2f} GB, and a second adds {sizes[1] / sizes[0] - 1:.0%}", flush=True)


def copies(given: argparse.Namespace) -> None:
    task = gowalla(given.data)
    steps = pd.concat([task.train, task.test]).max() + 1
    train, test = (pd.concat([part + copy * steps for copy in range(COPIES)]) for part in (task.train, task.test))
    users = test[["user"]].drop_duplicates().sample(JUDGED_USERS, random_state=0)
    files = [given.folder / f"{name}.parquet" for name in ("copies", "users", "lists")]
    train.to_parquet(files[0], index=False)
    users.to_parquet(files[1], index=False)
    discounts = 1 / np.log2(np.arange(task.k) + 2)
    ideal = discounts.cumsum()[test["user"].value_counts()[users["user"]].clip(upper=task.k) - 1]
    for name, python in {"osdl": sys.executable, "e416acb with no sampling": given.released}.items():
        if python:
            seconds = timed(partial(subprocess.run, [python, "-P", "-c", LISTS_OF_A_FIT, *files], check=True))[1]
            hits = pd.read_parquet(files[2]).merge(test)
            gains = (
                pd.Series(discounts[hits["rank"] - 1]).groupby(hits["user"]).sum().reindex(users["user"], fill_value=0)
            )
            print(f"{name}: nDCG {np.mean(gains / ideal):.4f} on {len(train):,} events, in {seconds:.0f} s", flush=True)


def main() -> None:
    measures = {each.__name__: each for each in (size, nodes, server, copies)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("measure", choices=list(measures))
    parser.add_argument("--events", nargs="+", type=lambda text: int(float(text)), default=[10**7, 10**8])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--released", metavar="PYTHON")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    measures[given.measure](given)


if __name__ == "__main__":
    main()
