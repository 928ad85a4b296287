"""What MLflow costs a sweep: `python benchmarks/tracking.py [POSTGRESQL_URI]`.

Runs of a trial's size are recorded by MLflow's client and in one transaction each, with one uploader and, on
PostgreSQL, with several. The database given should be an empty one.
"""

import json
import sys
import tempfile
import time
import uuid
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import osdl
from osdl.data.demo import demo_ratings
from osdl.tracking.client import connected, create_database, quiet_mlflow
from osdl.tracking.experiment import Experiment
from osdl.tracking.runs import DataLink, RunContent
from osdl.tracking.sql_runs import SqlRunWriter
from osdl.tracking.upload_queue import POSTGRESQL_UPLOADERS, UploadQueue
from osdl.tracking.winners import register_winner
from osdl.tracking.workspace import Workspace

RUNS = 200
DATA = DataLink(name="data", fingerprint="0" * 64, location="shards", ratings=1)


def trial(number: int) -> RunContent:
    random = np.random.default_rng(number)
    return RunContent(
        kind="trial",
        key=str(number),
        name=f"trial {number}",
        params={f"setting_{index}": random.random() for index in range(20)},
        metrics=[(f"error_{index}", random.random(), step) for index in range(8) for step in (1, 2, 3)],
        files={"model.npz": random.bytes(45_000), "corrections.csv": random.bytes(8_000)},
    )


def record(client: Any, artifacts: Path, uploaders: int) -> dict[str, float]:
    experiment = Experiment.open(client, uuid.uuid4().hex, {}, {}, artifacts, data=DATA)
    trials, began, spent = list(map(trial, range(RUNS))), time.perf_counter(), time.process_time()
    with UploadQueue(client.tracking_uri, print, uploaders=uploaders) as uploads:
        for content in trials:
            uploads.send(partial(experiment.log, content))
        uploads.drain()
    return {
        "runs_per_second": RUNS / (time.perf_counter() - began),
        "processor_ms_per_run": 1000 * (time.process_time() - spent) / RUNS,
    }


def compare_writers(uri: str, artifacts: Path, uploaders: int) -> dict[str, Any]:
    with connected(uri) as client:
        with patch.object(SqlRunWriter, "open", return_value=None):
            figures: dict[str, Any] = {"client": record(client, artifacts, 1)}
        for count in sorted({1, uploaders}):
            figures[f"one_transaction_{count}_at_once"] = record(client, artifacts, count)
    fastest = max(each["runs_per_second"] for each in figures.values())
    return {**figures, "speed_up": fastest / figures["client"]["runs_per_second"]}


def start_and_end(folder: Path) -> dict[str, float]:
    model = osdl.OSDL(osdl.Tree(3), kappa=2**-3, centering="bias").fit(demo_ratings(users=300, items=40))
    with quiet_mlflow():
        began = time.perf_counter()
        create_database(workspace := Workspace(folder).create())
        figures = {"new_database_seconds": time.perf_counter() - began}
    with connected(workspace.tracking_uri) as client:
        experiment = Experiment.open(client, "sweep", {}, {}, workspace.artifacts)
        run_id, began = experiment.log(RunContent(kind="trial", key="winner", name="winner")), time.perf_counter()
        register_winner(experiment, model, run_id, {})
        figures["register_winner_seconds"] = time.perf_counter() - began
    return {**figures, "winner_files": sum(path.is_file() for path in workspace.artifacts.rglob("*"))}


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        figures: dict[str, Any] = start_and_end(Path(folder))
        workspace = Workspace(folder)
        figures["sqlite"] = compare_writers(workspace.tracking_uri, workspace.artifacts, 1)
        for uri in sys.argv[1:2]:
            figures["postgresql"] = compare_writers(uri, workspace.artifacts, POSTGRESQL_UPLOADERS)
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
