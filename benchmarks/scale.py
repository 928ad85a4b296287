"""Time, memory and quality on large data.

A generated log has a million items with a long tail, 50 events a user on average, and times over a year. It is Parquet
files of 500,000 rows each, and every file has events of most users.
"""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import osdl
from benchmarks.generated import generated_frame, generated_tables
from benchmarks.measuring import in_new_process, peak_gigabytes, peak_memory, print_header, print_row, timed
from benchmarks.processes import ask, osdl_command, running_server, two_cores
from benchmarks.protocols import gowalla

FRAME_ITEMS = 300_000
# For each fit of a frame: the smaller number of rows, whether they are events, and whether it has a ranker.
FRAME_FITS = {
    "ratings, `ranking=False`": (1_000_000, False, False),
    "ratings, with a ranker": (1_000_000, False, True),
    "a log with times": (2_000_000, True, True),
}
EVENTS = 10**7, 10**8
ITEMS, USER_EVENTS, FILE_ROWS, YEAR = 1_000_000, 50, 500_000, 365 * 86_400
COPIES, JUDGED_USERS = 24, 20_000
LISTS_OF_A_FIT = """
import sys, pandas as pd, osdl
osdl.fit
for module in list(sys.modules.values()):
    if module.__name__.startswith("osdl.") and "MOST_FITTED_RATINGS" in vars(module):
        module.MOST_FITTED_RATINGS = module._MOST_PAIRS = 1e18
train, users, out = sys.argv[1:]
osdl.fit(pd.read_parquet(train)).recommend(pd.read_parquet(users)["user"], 20).to_parquet(out)
"""


def _frame(rows: int, items: int, is_log: bool) -> pd.DataFrame:
    frame = generated_frame(rows, rows // 100, items)
    if not is_log:
        return frame
    return frame.drop(columns="rating").assign(time=np.random.default_rng(0).integers(50 * YEAR, 51 * YEAR, rows))


def _fit_cost(rows: int, items: int, is_log: bool, ranking: bool) -> tuple[float, float]:
    """The seconds of a fit, and the gigabytes of this process."""
    osdl.fit(_frame(5000, 200, is_log), ranking=ranking)  # loads the kernels
    _, seconds = timed(partial(osdl.fit, _frame(rows, items, is_log), ranking=ranking))
    return seconds, peak_gigabytes()


def large_ratings() -> None:
    """Time and peak memory of `osdl.fit` on generated frames, and on ten times as many rows.

    There are 300,000 items and 100 rows a user. Each fit runs in a process of its own, which also holds the frame.
    """
    print_header("data", "rows", "time", "memory")
    for name, (fewer, is_log, ranking) in FRAME_FITS.items():
        for rows in (fewer, 10 * fewer):
            seconds, gigabytes = in_new_process(_fit_cost, rows, FRAME_ITEMS, is_log, ranking)
            print_row(name, f"{rows:,}", f"{seconds:.0f} s", f"{gigabytes:.1f} GB")


def _kept_folder(data: Path, folder: Path | None) -> Path:
    folder = folder or data / "generated"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _generated_log(folder: Path, events: int) -> Path:
    """The folder of a log. If it is not there, the log is made in memory and dealt into files in order of time."""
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


def _model_file(folder: Path, events: int) -> Path:
    return folder / f"model-{events}.npz"


def _fit_log(folder: Path, events: int) -> tuple[float, dict[str, int]]:
    """Writes the model of a generated log. Returns the command's seconds and its `peak_memory`."""
    command = osdl_command("fit", _generated_log(folder, events), "--out", _model_file(folder, events), "--workers", 2)
    with peak_memory() as peaks:
        _, seconds = timed(partial(subprocess.run, command, check=True, stdout=sys.stderr))
    return seconds, peaks


def large_logs(data: Path, folder: Path | None = None, events: Sequence[int] = EVENTS) -> None:
    """Time and peak memory of `osdl fit --workers 2`, on generated logs of a million items with a long tail."""
    folder = _kept_folder(data, folder)
    print_header("events", "time", "the largest process's own memory", "with mapped files and Ray's object store")
    for count in events:
        seconds, peaks = _fit_log(folder, count)
        memory = (f"{peaks[kind] / 1e9:.2f} GB" for kind in ("private", "resident"))
        print_row(f"{count:,}", f"{seconds:.0f} s", *memory)


def large_nodes(data: Path, folder: Path | None = None, events: Sequence[int] = EVENTS) -> None:
    """`osdl fit` on a cluster of one core, and on one with a second node of one core, for the first of --events."""
    log, seconds, lists = _generated_log(_kept_folder(data, folder), events[0]), [], []
    with two_cores() as machine:
        model = machine.folder / "model.npz"
        for nodes in (1, 2):
            with machine.cluster(nodes) as address:
                seconds.append(machine.run("fit", log, "--out", model, address=address).seconds)
            lists.append(osdl.load(model).recommend(list(range(1, 1001))))
    print_header("events", "one node", "two nodes", "how much faster", "the lists of 1,000 users")
    print_row(
        f"{events[0]:,}",
        *(f"{each:.0f} s" for each in seconds),
        f"{seconds[0] / seconds[1]:.2f} times",
        "the same" if lists[0].equals(lists[1]) else "DIFFERENT",
    )


def large_server(data: Path, folder: Path | None = None, events: Sequence[int] = EVENTS) -> None:
    """The start and the memory of `osdl serve`, with the models that large-logs has left. A missing one is fitted.

    Memory is the sum of the workers' proportional set sizes, after 2,000 lists of random users.
    """
    folder = _kept_folder(data, folder)
    print_header("events", "a start", "replacing a killed worker", "memory with one worker", "a second adds")
    for count in events:
        if not (model := _model_file(folder, count)).exists():
            _fit_log(folder, count)
        sizes, users = [], np.random.default_rng(0).integers(1, count // USER_EVENTS, 2000)
        for workers in (1, 2):
            with running_server(model, "--workers", workers) as server:
                for user in users:
                    ask(server.link(), "/recommend", str(user))
                processes = server.process.children(recursive=True)
                sizes.append(sum(each.memory_full_info().pss for each in processes) / 1e9)
                if workers == 1:
                    processes[0].kill()
                    start, again = server.seconds_to_start, timed(partial(ask, server.link(), "/recommend", "1"))[1]
        added = sizes[1] / sizes[0] - 1
        print_row(f"{count:,}", f"{start:.1f} s", f"{again:.1f} s", f"{sizes[0]:.2f} GB", f"{added:.0%}")


def large_copies(data: Path, folder: Path | None = None, released: Path | None = None) -> None:
    """nDCG@20 on 24 disjoint copies of Gowalla and, with --released, that of release e416acb with its sampling off."""
    folder, task = _kept_folder(data, folder), gowalla(data)
    steps = pd.concat([task.train, task.test]).max() + 1
    train, test = (pd.concat([part + copy * steps for copy in range(COPIES)]) for part in (task.train, task.test))
    users = test[["user"]].drop_duplicates().sample(JUDGED_USERS, random_state=0)
    files = [folder / f"{name}.parquet" for name in ("copies", "users", "lists")]
    train.to_parquet(files[0], index=False)
    users.to_parquet(files[1], index=False)
    discounts = 1 / np.log2(np.arange(task.k) + 2)
    ideal = discounts.cumsum()[test["user"].value_counts()[users["user"]].clip(upper=task.k) - 1]
    pythons = {"osdl": sys.executable} | ({"e416acb with no sampling": str(released)} if released else {})
    print_header("fit", "events", "nDCG@20", "time")
    for name, python in pythons.items():
        # With -P, the release is not hidden by the checkout in the working folder.
        _, seconds = timed(partial(subprocess.run, [python, "-P", "-c", LISTS_OF_A_FIT, *files], check=True))
        hits = pd.read_parquet(files[2]).merge(test)
        gains = pd.Series(discounts[hits["rank"] - 1]).groupby(hits["user"]).sum().reindex(users["user"], fill_value=0)
        print_row(name, f"{len(train):,}", f"{np.mean(gains / ideal):.4f}", f"{seconds:.0f} s")
