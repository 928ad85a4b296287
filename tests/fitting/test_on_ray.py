"""Fits and ingests on Ray. One process starts Ray once and runs them all, with small shards and blocks."""

import json
import subprocess
import sys

import pytest

import osdl
from osdl.data.demo import demo_shop

pytestmark = pytest.mark.slow
PROGRAM = """
import json, os, threading, time
from pathlib import Path
import psutil
from typer.testing import CliRunner
from osdl.cli.main import app
from osdl.data import blocks
from osdl.data.shards import partition
from osdl.distributed.connection import RayConnection

partition.SHARD_ROWS, blocks.BLOCK_ROWS = 3000, 6000
flags = "--session-column session --event-id-column event_id --context-columns device --target buy".split()
results, killed = {}, []

def run(name, *arguments):
    done = CliRunner().invoke(app, arguments)
    results[name] = {"code": done.exit_code, "said": done.output + str(done.exception or "")}

def kill_a_worker():
    while not killed:
        for process in psutil.Process().children(recursive=True):
            if process.name().startswith("ray::_run") and not killed:
                process.kill()
                killed.append(process.pid)
        time.sleep(0.01)

run("ingest", "ingest", "log", "--out", "shards", *flags)
run("fit", "fit", "log/*.csv", "--out", "model.npz", *flags)
os.environ["RAY_OVERRIDE_RESOURCES"] = json.dumps({"memory": 30_000_000})
(connection := RayConnection(None)).open(lambda: None)
run("ingest on Ray", "ingest", "log", "--out", "shards-on-ray", "--workers", "2", *flags)
threading.Thread(target=kill_a_worker, daemon=True).start()
run("fit on Ray", "fit", "log/*.csv", "--out", "model-on-ray.npz", "--workers", "2", *flags)
run("ratings", "fit", "demo", "--out", "none.npz", "--workers", "2")
Path("log/part-9.csv").write_text(Path("log/part-1.csv").read_text().replace(",2024-", ",later ", 1))
run("bad file", "ingest", "log", "--out", "none", "--workers", "2", *flags)

import numpy as np, pyarrow as pa, ray
from osdl.data import on_ray
on_ray._SHUFFLE_TASK_BYTES = 4_000_000
table = pa.table({"bucket": np.arange(1024, dtype=np.int16) % 256, "text": ["x" * 1000] * 1024})
shuffled = on_ray._shuffled([ray.put(table) for _ in range(20)], 20 * 1024)
results["small node"] = [ray.cluster_resources()["memory"], sum(map(len, ray.get(shuffled)))]
connection.close()
print(json.dumps(results | {"killed": killed}))
"""


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("on-ray"), demo_shop(100)
    (folder / "log").mkdir()
    for number, rows in enumerate([log[:3000], log[2900:5000], log[5000:], log[:0]]):  # some events come twice
        rows.to_csv(folder / "log" / f"part-{number}.csv", index=False)
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout.splitlines()[-1])


def test_an_ingest_on_ray_writes_the_same_shards(ran):
    folder, results = ran
    assert results["ingest on Ray"]["code"] == 0, results["ingest on Ray"]["said"]
    here, on_ray = (json.loads((folder / name / "_manifest.json").read_text()) for name in ("shards", "shards-on-ray"))
    assert here == on_ray and len(here["shards"]) > 1 and 100 in here["understood"]["dropped"].values()


def test_a_fit_on_ray_shows_progress_survives_a_killed_worker_and_gives_the_same_model(ran):
    folder, results = ran
    assert results["fit on Ray"]["code"] == 0 and results["killed"], results["fit on Ray"]["said"]
    assert all(x in results["fit on Ray"]["said"] for x in ("Reading 4 files", "events by user", "the signal 'walk'"))
    assert (folder / "model.npz").read_bytes() == (folder / "model-on-ray.npz").read_bytes()
    assert len(osdl.load(folder / "model-on-ray.npz").recommend([1, 2])) == 20


def test_a_node_shuffles_more_rows_than_one_task_could_ask_memory_for(ran):
    assert ran[1]["small node"] == [30_000_000, 20 * 1024]


@pytest.mark.parametrize(
    ("name", "message"), [("ratings", "fitted on one machine"), ("bad file", "part-9.csv, line 2")]
)
def test_a_fault_is_named(ran, name, message):
    assert ran[1][name]["code"] == 1 and message in ran[1][name]["said"] and not list(ran[0].glob("none*"))
