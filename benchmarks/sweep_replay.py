"""A finished sweep again, on many logical CPUs: python benchmarks/sweep_replay.py WORKSPACE SPEC DATA [CPUS]

WORKSPACE holds the sweep that `osdl sweep SPEC --data DATA` made. Each segment sleeps for its share of its trial's
measured time, and returns the recorded errors and files. All else is real: Ray, the journal, MLflow and the winner.

With a core each, the workers would import their libraries side by side. Here they share the few real cores, which
takes far longer, so they wait for each other before the first segment. `speed_up_until_winner` includes all of that.
`speed_up_with_a_core_each` counts only the processor time of the slowest worker's start in its place.
"""

import copy
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import psutil

from osdl.sweep.trial import Record
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.scoring import SAMPLE_USERS
from osdl.sweep.worker.segments import Segment, SegmentRunner

RECORDING, WORKERS = "OSDL_BENCHMARK_RECORDING", "OSDL_BENCHMARK_WORKERS"


@cache
def _recording() -> dict[str, tuple[Record, Path]]:
    """The first call returns only when all workers have started."""
    path = Path(os.environ[RECORDING])
    recording, arrivals = pickle.loads(path.read_bytes()), path.with_name("arrivals")
    times = [psutil.Process().create_time(), time.time(), time.process_time()]
    (arrivals / str(os.getpid())).write_text(json.dumps(times))
    while len(list(arrivals.iterdir())) < int(os.environ[WORKERS]):
        time.sleep(0.1)
    return recording


def replayed(runner: SegmentRunner, segment: Segment, files: JobFiles) -> Record:
    (final, artifacts), record = _recording()[segment.key], copy.deepcopy(segment.record)
    first, users = len(record.curve), len(runner.splits.train)
    record.curve, record.legs = final.curve[: first + len(segment.points)], record.legs + 1
    if len(record.curve) == len(final.curve):
        share, record.coded_users = 1 - record.coded_users / max(final.coded_users, 1), final.coded_users
        record.metrics, record.test_sums, record.error = final.metrics, final.test_sums, final.error
        record.state = record.state if final.state == "stopped" else final.state
    else:
        trained = record.curve[-1]["visits"] - (record.curve[first - 1]["visits"] if first else 0)
        coded = int(trained + sum(min(point.sample * SAMPLE_USERS, users) for point in segment.points))
        coded = min(coded, final.coded_users - record.coded_users)
        share, record.coded_users = coded / final.coded_users, record.coded_users + coded
    time.sleep(share * final.seconds)
    record.seconds, record.correction = record.seconds + share * final.seconds, final.correction
    if not record.error:
        whole = artifacts / "model/data/model.npz"  # only the winner has one
        model = artifacts / "model.npz"
        sources = {record.artifact_file: model, record.table_file: artifacts / "corrections.csv"}
        if whole.exists() or not record.metrics:
            sources[record.checkpoint_file] = whole if whole.exists() and record.metrics else model
        for name, source in sources.items():
            with files.create(name) as stream:
                stream.write(source.read_bytes())
    return record


def add_test_sums(recording: dict[str, tuple[Record, Path]], shards: str, metric: str, seed: int) -> None:
    """Trained trials carry these, but MLflow does not. Only the leaders' are read, so the rest carry a copy."""
    from osdl.evaluation.dataset import load_dataset
    from osdl.model.storage import read_state
    from osdl.sweep.search import COMPARED_LEADERS
    from osdl.sweep.worker.gaps import ErrorSums

    splits, trained = load_dataset(shards).splits, [pair for pair in recording.values() if pair[0].metrics]
    trained.sort(key=lambda pair: (pair[0].metrics[f"val_{metric}"], pair[0].key))
    for place, (record, artifacts) in enumerate(trained):
        if place < COMPARED_LEADERS:
            predictions = read_state(artifacts / "model.npz").predictor.predict(splits.train, splits.test)
            sums = ErrorSums(splits.test, metric, seed).of(predictions)
        record.test_sums = sums


def record_sweep(workspace: str, spec: str, shards: str, out: Path) -> float:
    """Returns the sum of the trials' times."""
    from osdl.sweep.results.mlflow_runs import record_of_run
    from osdl.sweep.spec import load_spec
    from osdl.tracking.client import all_runs, connected
    from osdl.tracking.experiment import all_sweeps
    from osdl.tracking.workspace import Workspace

    loaded, recording = load_spec(spec), {}
    with connected(Workspace(workspace).open().tracking_uri) as client:
        experiment = next(each for each in all_sweeps(client) if each.name.endswith(f"-{loaded.name}"))
        for run in all_runs(client, experiment.experiment_id, "tags.`osdl.kind` = 'trial'"):
            record = record_of_run(client, run, loaded.correction.metric)
            recording[record.key] = record, Path(unquote(urlparse(run.info.artifact_uri).path))
    add_test_sums(recording, shards, loaded.correction.metric, loaded.seed)
    out.write_bytes(pickle.dumps(recording))
    return sum(record.seconds for record, _ in recording.values())


def replay(workspace: str, spec: str, data: str, cpus: int, folder: Path) -> dict[str, Any]:
    from cluster import keep_ray_private

    from osdl.data.sources import prepare
    from osdl.sweep.spec import load_spec

    shards = prepare([data], Path(workspace, "data"), seed=load_spec(spec).seed, say=lambda message: None)
    total = record_sweep(workspace, spec, shards, folder / "recording")
    (folder / "arrivals").mkdir()
    keep_ray_private(folder)
    os.environ.update(
        {RECORDING: str(folder / "recording"), WORKERS: str(cpus)},
        RAY_preload_python_modules="sweep_replay",
        RAY_worker_register_timeout_seconds="600",
        PYTHONPATH=str(Path(__file__).parent.resolve()),
    )
    from ray.cluster_utils import Cluster

    head = {"num_cpus": cpus, "memory": cpus * 2**31, "include_dashboard": False}  # the memory is logical too
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        began = time.time()
        places = ["--data", shards, "--workspace", str(folder / "workspace"), "--address", cluster.address]
        result = json.loads(subprocess.check_output([sys.executable, "-m", "osdl", "sweep", spec, *places, "--json"]))
    finally:
        cluster.shutdown()
    seconds = result["seconds"]
    assert abs(seconds["work"] / total - 1) < 0.001, "the replay did not repeat the sweep"
    speed_ups = {f"speed_up_{part}": total / seconds[part] for part in ("search", "until_winner", "total")}
    created, ready, used = zip(*(json.loads(each.read_text()) for each in (folder / "arrivals").iterdir()), strict=True)
    starting = max(ready) - max(min(created), began)
    speed_ups["speed_up_with_a_core_each"] = total / (seconds["until_winner"] - starting + max(used))
    seconds |= {"workers_starting": starting, "one_workers_start": max(used)}
    return {"cpus": cpus, "trials": result["trials"], "winner": result["best"]["trial"], **seconds, **speed_ups}


def main() -> None:
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    workspace, spec, data, cpus = [*sys.argv[1:], "32"][:4]
    # A short path, as Ray puts sockets under it.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as scratch:
        print(json.dumps(replay(workspace, spec, data, int(cpus), Path(scratch)), indent=1))


if __name__ == "__main__":
    main()
else:  # in a worker
    SegmentRunner.run = replayed  # type: ignore[method-assign,assignment]
