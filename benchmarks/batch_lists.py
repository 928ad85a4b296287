"""Lists for all users, on one Ray node and then on two: python benchmarks/batch_lists.py [--model FILE] [--users N]

Each node is pinned to a core, and the first core also carries the driver and Ray's own services, as a head does.
Times are those of the whole command, start-up included. It needs Linux and two idle cores.

The model is `osdl.fit` of generated ratings, 15 for each user. If FILE is named and not there, it is saved there.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from generated import generated_frame
from sweep_times import Side

import osdl

RATINGS_EACH, ITEMS, CHECKED_BLOCKS = 15, 20_000, 16


def save_model(users: int, path: Path) -> None:
    osdl.fit(generated_frame(RATINGS_EACH * users, users, ITEMS)).save(path)


def command_figures(side: Side, model: Path, *flags: str) -> dict[str, Any]:
    command, began = [sys.executable, "-m", "osdl", "recommend", str(model), "--json", *flags], time.monotonic()
    pin = partial(os.sched_setaffinity, 0, side.cores[:1])
    with subprocess.Popen(
        command, cwd=side.folder, env=side.settings, stdout=subprocess.PIPE, preexec_fn=pin
    ) as driver:
        output, (_, status, usage) = b"".join(driver.stdout or ()), os.wait4(driver.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(command)}")
    seconds, result = round(time.monotonic() - began, 1), json.loads(output)
    peak = round(usage.ru_maxrss * 1024 / 1e6)
    return {"seconds": seconds, "users": result["users"], "parts": result["parts"], "drivers_peak_mb": peak}


def measured(side: Side, path: Path) -> dict[str, Any]:
    found = {}
    for count, name in ((1, "one_node"), (2, "two_nodes")):
        with side.cluster(*(f"1:{core}" for core in side.cores[:count])) as address:
            found[name] = command_figures(side, path, "--address", address, "--out", name)
            if count == 2:
                found["one_user"] = command_figures(side, path, "--address", address, "--out", "one_user", "--user=1")
    model = osdl.load(path).set_params(id_type="text")  # only now, as a child's peak memory starts from its parent's
    one, two = (pd.read_parquet(side.folder / name) for name in ("one_node", "two_nodes"))
    some = pd.concat(islice(model.recommend_in_batches(), CHECKED_BLOCKS), ignore_index=True)
    return {
        **found,
        "speed_up": round(found["one_node"]["seconds"] / found["two_nodes"]["seconds"], 2),
        "same_rows": one.equals(two) and some.equals(two[: len(some)]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", metavar="FILE", type=Path)
    parser.add_argument("--users", type=int, default=300_000)
    given = parser.parse_args()
    # A short path, as Ray puts sockets under it.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        if not (path := (given.model or Path(folder, "model.npz")).resolve()).exists():
            with ProcessPoolExecutor(1) as apart:
                apart.submit(save_model, given.users, path).result()
        print(json.dumps(measured(Side(sys.executable, Path(folder, "a"), is_small=False), path), indent=1))


if __name__ == "__main__":
    main()
