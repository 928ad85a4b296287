"""How a sweep scales: `python benchmarks/cluster.py [speed-up] [ceiling] [driver]`. Needs Linux, two cores and Jester.

Each node is a real Ray node on loopback, pinned to a core of its own. The head's core also carries the
sweep's driver, Ray's services and the MLflow server, as it does after `ray up`.
"""

import json
import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from osdl.cluster.ssh import free_port
from osdl.core.environment import environment
from osdl.core.files import cache_folder
from osdl.data.sources import prepare
from osdl.model.kernels.warming import load_kernels
from osdl.sweep.ray_tune.connection import NO_SPARE_WORKERS
from osdl.sweep.spec import presets

PAPER = yaml.safe_load(presets()["paper"].read_text())
# Whole groups of the paper's grid, so that early stopping cuts them as it does there.
SPEED_UP_GRID = {"structures": [{"toroid": {"side": 10, "radius": [4]}}, {"tree": {"levels": [5]}}], "batch_size": [8]}
# Tiny data reaches both rungs, and so a trial costs the driver as much as one on Jester does.
TINY_USERS, TINY_RUNG = 128, 16
# Enough workers that one is always ready for the driver.
CEILING_WORKERS = 4


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def keep_ray_private(folder: Path) -> None:
    """On loopback, with its files in `folder`."""
    # Without this file, a Ray head asks the clouds' metadata addresses where it is.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(
        NO_SPARE_WORKERS,  # as on the nodes of `ray up`
        OSDL_CACHE_DIR=str(cache_folder()),
        HOME=str(folder),
        RAY_TMPDIR=str(folder),
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
        MLFLOW_DISABLE_TELEMETRY="true",
        MLFLOW_MODEL_CATALOG_URI="",
    )


class Bench:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.head_core, self.worker_core = sorted(os.sched_getaffinity(0))[:2]
        keep_ray_private(folder)
        os.environ["OSDL_WORKSPACE"] = str(folder / "workspace")
        # Children inherit this.
        os.sched_setaffinity(0, {self.head_core})

    @contextmanager
    def head(self, cpus: int) -> Iterator[None]:
        from ray.cluster_utils import Cluster

        jobs_port = free_port()
        os.environ["MLFLOW_TRACKING_URI"] = f"http://127.0.0.1:{free_port()}"
        head = {"num_cpus": cpus, "include_dashboard": True, "dashboard_port": jobs_port}
        self.cluster = Cluster(initialize_head=True, head_node_args=head)
        try:
            start = [sys.executable, "-m", "osdl.cluster.start_head", str(jobs_port)]
            subprocess.run(start, check=True, stdout=subprocess.DEVNULL)
            yield
        finally:
            self.cluster.shutdown()

    def add_worker(self, cpus: int) -> None:
        os.sched_setaffinity(0, {self.worker_core})
        self.cluster.add_node(num_cpus=cpus)
        os.sched_setaffinity(0, {self.head_core})

    def sweep(self, name: str, spec: dict[str, Any], shards: str) -> dict[str, Any]:
        path = self.folder / f"{name}.yaml"
        path.write_text(yaml.dump(spec))
        command = [sys.executable, "-m", "osdl", "sweep", str(path), "--data", shards, "--json"]
        before = self._ticks()
        done = subprocess.run([*command, "--address", self.cluster.address], capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        ticks = self._ticks() - before
        result = json.loads(done.stdout)
        figures = {key: result[key] for key in ("trials", "legs", "failed")} | result["seconds"]
        figures |= dict(zip(("head_busy", "worker_busy"), 1 - ticks[:, 3] / ticks.sum(axis=1), strict=True))
        say(f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in figures.items()))
        return figures

    def _ticks(self) -> np.ndarray:
        """For both cores, the time spent in each state. The fourth is idle."""
        rows = {row[0]: row[1:9] for row in map(str.split, Path("/proc/stat").read_text().splitlines())}
        return np.array([rows[f"cpu{core}"] for core in (self.head_core, self.worker_core)], dtype=float)


def speed_up(bench: Bench, jester: str) -> dict[str, Any]:
    with bench.head(cpus=1):
        one = bench.sweep("one-node", PAPER | SPEED_UP_GRID, jester)
        bench.add_worker(cpus=1)
        two = bench.sweep("two-nodes", PAPER | SPEED_UP_GRID, jester)
    ratios = {f"speed_up_{part}": one[part] / two[part] for part in ("total", "search")}
    return {"one_node": one, "two_nodes": two, **ratios}


def _rates(bench: Bench, jester: str, label: str) -> dict[str, Any]:
    """From the difference between two sweeps of tiny trials, which cancels start-up."""
    ratings = pd.read_parquet(jester, columns=["user", "item", "rating"])
    ratings[ratings["user"].isin(ratings["user"].unique()[:TINY_USERS])].to_csv(bench.folder / "tiny.csv", index=False)
    tiny = prepare([str(bench.folder / "tiny.csv")], bench.folder, say=lambda message: None)
    spec = PAPER | {"early_stopping": PAPER["early_stopping"] | {"first_rung": TINY_RUNG}}
    spec["structures"] = [{"toroid": {"radius": radius}} for radius in range(6)]
    with bench.head(cpus=0):
        bench.add_worker(CEILING_WORKERS)
        few = bench.sweep(f"{label}-few", spec | {"structures": spec["structures"][:1], "batch_size": [8]}, tiny)
        many = bench.sweep(f"{label}-many", spec, tiny)
    more = {key: many[key] - few[key] for key in many}
    return {
        "few": few,
        "many": many,
        "trials_per_second": more["trials"] / more["total"],
        "legs_per_second": more["legs"] / more["total"],
        "trials_per_second_until_winner": more["trials"] / more["until_winner"],
        "work_per_trial": more["work"] / more["trials"],
    }


def ceiling(bench: Bench, jester: str) -> dict[str, Any]:
    """Real trials. The one core that their workers share may be the limit, instead of the driver."""
    return _rates(bench, jester, "ceiling")


def driver(bench: Bench, jester: str) -> dict[str, Any]:
    """Trials that take no time at all, with files and runs of the real size."""
    with environment(
        {"PYTHONPATH": str(Path(__file__).parent.resolve()), "RAY_preload_python_modules": "sweep_instant"}
    ):
        return _rates(bench, jester, "driver")


def main() -> None:
    parts = {"speed-up": speed_up, "ceiling": ceiling, "driver": driver}
    chosen = sys.argv[1:] or list(parts)
    if not set(chosen) <= set(parts) or len(os.sched_getaffinity(0)) < 2:
        sys.exit(__doc__)
    load_kernels(say)
    # A short path, as Ray puts sockets under it.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        jester = prepare(["jester"], Path(folder), say=say)
        bench = Bench(Path(folder))
        print(json.dumps({name: parts[name](bench, jester) for name in chosen}, indent=1))


if __name__ == "__main__":
    main()
