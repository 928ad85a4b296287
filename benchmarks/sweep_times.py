"""A sweep's times beside an earlier release's: python benchmarks/sweep_times.py ROW --released PYTHON [--small]

PYTHON is that of a checkout of the release. It needs Linux and two idle cores, and some rows need Jester.

    paper, quick   the preset on Jester: its winner and its time
    tiny-trials    640 trials on 128 generated users, start-up included
    busy           how busy eight workers are with segments that sleep for 0.2 s
    two-nodes      160 trials on Jester, on one Ray node and then on two, each pinned to a core

--small only shows that a row works, with a few trials on generated ratings.
"""

import argparse
import json
import os
import resource
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from osdl.core.system.files import cache_folder
from osdl.data.demo import demo_ratings
from osdl.distributed.connection import NO_SPARE_WORKERS
from osdl.sweep.spec import presets

PAPER = yaml.safe_load(presets()["paper"].read_text())
# Whole groups of the paper's grid, so that early stopping cuts them as it does there.
TWO_GROUPS = {"structures": [{"toroid": {"side": 10, "radius": [4]}}, {"tree": {"levels": [5]}}], "batch_size": [8]}
# Tiny data then reaches both rungs, and so a trial costs the driver as much as one on Jester does.
TINY_USERS, TINY_RUNG = 128, {"early_stopping": PAPER["early_stopping"] | {"first_rung": 16}}
SMALL = {"structures": [{"tree": {"levels": 2}}], "rho": [0, 1], "batch_size": [8]}
BUSY_WORKERS = 8
# Starts a node for each CPUS:CORES, and keeps them until its input ends. Workers run the Python that this does.
NODES = """
import os, sys
from ray.cluster_utils import Cluster
cluster = Cluster()
for cpus, cores in (each.split(":") for each in sys.argv[1:]):
    os.sched_setaffinity(0, map(int, cores.split(",")))
    # The default store of this test cluster is far smaller than that of `ray start`, and would spill a model to disk.
    cluster.add_node(num_cpus=int(cpus), memory=int(cpus) * 2**31, object_store_memory=2**30, include_dashboard=False)
print(cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""


class Side:
    """One release, with a folder of its own."""

    def __init__(self, python: str, folder: Path, is_small: bool) -> None:
        self.python, self.folder, self.is_small = python, folder, is_small
        self.cores = sorted(os.sched_getaffinity(0))[:2]
        folder.mkdir()
        self.settings = os.environ | NO_SPARE_WORKERS | self._private_ray()
        self._run("-m", "osdl.kernels")

    def _private_ray(self) -> dict[str, str]:
        # Without this file, a Ray head asks the clouds' metadata addresses where it is.
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
        return {
            "OSDL_CACHE_DIR": str(cache_folder()),
            "HOME": str(self.folder),
            "RAY_TMPDIR": str(self.folder),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        }

    def _run(self, *arguments: str, cores: list[int] | None = None) -> str:
        pin = partial(os.sched_setaffinity, 0, cores or self.cores)
        done = subprocess.run(
            [self.python, *arguments], cwd=self.folder, env=self.settings, capture_output=True, preexec_fn=pin
        )
        if done.returncode:
            sys.exit(done.stderr.decode())
        return done.stdout.decode()

    def shards(self, source: str) -> str:
        if source == "tiny" or self.is_small:
            demo_ratings(users=TINY_USERS).to_csv(source := str(self.folder / "tiny.csv"), index=False)
        self._run("-m", "osdl", "ingest", source, "--out", "shards")
        return "shards"

    @contextmanager
    def cluster(self, *nodes: str) -> Iterator[str]:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([self.python, "-c", NODES, *nodes], cwd=self.folder, env=self.settings, **pipes) as ray:
            yield next(iter(ray.stdout or ())).strip()

    def sweep(self, spec: Any, shards: str, *flags: str, cores: list[int] | None = None) -> dict[str, Any]:
        name = secrets.token_hex(4)
        if self.is_small or not isinstance(spec, str):
            (self.folder / f"{name}.yaml").write_text(yaml.dump(PAPER | SMALL if self.is_small else spec))
            spec = f"{name}.yaml"
        began, used = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        places = ["--data", shards, "--workspace", name, "--tracking-uri", f"sqlite:///{self.folder / name}/mlflow.db"]
        result = json.loads(self._run("-m", "osdl", "sweep", spec, *places, "--json", *flags, cores=cores))
        return {
            "winner": result["best"]["trial"],
            "val_rmse": result["best"]["val_rmse"],
            **{key: result[key] for key in ("trials", "legs", "failed")},
            **{part: result["seconds"][part] for part in ("search", "work", "final_stages")},
            "drivers_user_seconds": resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - used,
            "seconds": time.monotonic() - began,
        }


def preset(side: Side, name: str) -> dict[str, Any]:
    return side.sweep(name, side.shards("jester"))


def tiny_trials(side: Side) -> dict[str, Any]:
    return side.sweep(PAPER | TINY_RUNG | {"structures": [{"toroid": {"radius": [0, 1, 2, 3]}}]}, side.shards("tiny"))


def busy(side: Side) -> dict[str, Any]:
    """From when the last worker begins its first segment until the last segment ends."""
    shards, log = side.shards("tiny"), side.folder / "segments.csv"
    here = str(Path(__file__).parent.resolve())
    side.settings |= {"PYTHONPATH": here, "RAY_preload_python_modules": "sweep_sleeping", "OSDL_SEGMENT_LOG": str(log)}
    with side.cluster(f"{BUSY_WORKERS}:{side.cores[0]},{side.cores[1]}") as address:
        figures = side.sweep(PAPER | TINY_RUNG, shards, "--address", address)
    segments = pd.read_csv(log, names=["worker", "began", "ended"])
    starts = segments.groupby("worker")["began"].min().nsmallest(BUSY_WORKERS)
    times = segments[["began", "ended"]].clip(lower=starts.max())
    share = (times["ended"] - times["began"]).sum() / (BUSY_WORKERS * (times["ended"].max() - starts.max()))
    del figures["winner"], figures["val_rmse"]  # these trials make their errors up
    return {**figures, "workers_started": segments["worker"].nunique(), "busy_share": share}


def two_nodes(side: Side) -> dict[str, Any]:
    """The first core also carries the driver and Ray's own services, as a head does."""
    shards, found = side.shards("jester"), []
    for count in (1, 2):
        with side.cluster(*(f"1:{core}" for core in side.cores[:count])) as address:
            found.append(side.sweep(PAPER | TWO_GROUPS, shards, "--address", address, cores=side.cores[:1]))
    return {**found[1], "one_node_seconds": found[0]["seconds"], "speed_up": found[0]["seconds"] / found[1]["seconds"]}


def main() -> None:
    rows: dict[str, Any] = {name: partial(preset, name=name) for name in ("paper", "quick")}
    rows |= {"tiny-trials": tiny_trials, "busy": busy, "two-nodes": two_nodes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("row", choices=rows)
    parser.add_argument("--released", required=True, metavar="PYTHON", type=os.path.abspath)
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    # A short path, as Ray puts sockets under it.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        released = rows[given.row](Side(given.released, Path(folder, "a"), given.small))
        now = rows[given.row](Side(sys.executable, Path(folder, "b"), given.small))
    ratios = {"time_ratio": now["seconds"] / released["seconds"]}
    if "winner" in now:
        ratios["same_winner"] = now["winner"] == released["winner"]
    print(json.dumps({"released": released, "now": now, **ratios}, indent=1, ensure_ascii=False))


if __name__ == "__main__":
    main()
