"""Faults of a Ray cluster and of an MLflow server, with real processes on loopback."""

import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from sweeps import ONE_WORKER, OSDL, assert_refused, assert_same_sweep, free_port, is_listening, kill_tree, wait_until

import osdl
from osdl.tracking.client import quiet_mlflow
from osdl.tracking.database import create_sqlite

RAY = [sys.executable, "-m", "ray.scripts.scripts"]
# `ray start` refuses to add a node to a cluster that is kept on loopback.
WORKER = """
import signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams
ports = {"min_worker_port": 0, "max_worker_port": 0, "dashboard_agent_listen_port": 0}
node = Node(RayParams(gcs_address=sys.argv[1], num_cpus=1, object_store_memory=100_000_000, **ports), head=False)
print("Ray runtime started")
signal.pause()
"""


class Cluster:
    """A head with no CPU of its own, and workers that come and go."""

    def __init__(self, runner, temporary):
        self.runner, self.port, self.dashboard = runner, free_port(), free_port()
        Path(temporary, "ray_bootstrap_config.yaml").write_text("{}")
        runner.environment |= {
            "HOME": temporary,
            "RAY_TMPDIR": temporary,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        }
        runner.flags = ["--address", f"127.0.0.1:{self.port}"]

    def start_head(self, *options):
        ports = [f"--port={self.port}", f"--dashboard-port={self.dashboard}", f"--ray-client-server-port={free_port()}"]
        ports += ["--min-worker-port=0", "--max-worker-port=0", f"--dashboard-agent-listen-port={free_port()}"]
        sizes = ["--num-cpus=0", "--object-store-memory=100000000"]
        self.start("head", [*RAY, "start", "--block", "--head", *sizes, *ports, *options])

    def start(self, name, command):
        process = self.runner.spawn(command, name, OSDL_TEST_NODE=name, PYTHONUNBUFFERED="1")
        wait_until(lambda: "Ray runtime started" in (self.runner.folder / f"{name}.out").read_text() or process.poll())
        assert process.poll() is None, (self.runner.folder / f"{name}.err").read_text()
        return process

    def add_worker(self, name):
        return self.start(name, [sys.executable, "-c", WORKER, f"127.0.0.1:{self.port}"])

    def job(self, action, *arguments):
        command = [*RAY, "job", action, f"--address=http://127.0.0.1:{self.dashboard}", *arguments]
        return subprocess.run(command, env=self.runner.environment, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def cluster(runner):
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as temporary:  # socket paths must be short
        yield Cluster(runner, temporary)
        runner.end_processes()


def test_no_cpu_then_a_stopped_job_then_a_lost_node_and_a_late_one(reference, runner, cluster):
    cluster.start_head()
    assert_refused(runner.run("--wait", "2"), "no usable CPU")

    first = cluster.add_worker("first")
    runner.hook("hold", 3)
    cluster.job("submit", "--no-wait", "--submission-id=job", "--", *OSDL, *runner.arguments())
    wait_until(lambda: len(runner.legs()) > 3)
    assert "was stopped" in cluster.job("stop", "job")
    assert "run the same command again" in cluster.job("logs", "job")

    process = runner.start(hold_after=10)
    kill_tree(first)
    runner.release()
    cluster.add_worker("late")
    assert_same_sweep(runner.result_of(process), reference.result)
    assert {leg.node for leg in runner.legs()} == {"first", "late"}


def test_the_whole_search_goes_on_while_mlflow_is_down(reference, runner):
    """tracking/test_faults.py tests for how long a sweep then waits."""
    port = free_port()
    runner.flags = ["--tracking-uri", f"http://someone:hunter2@127.0.0.1:{port}", ONE_WORKER]
    refused = runner.run()
    assert_refused(refused, "cannot be reached")

    def start_server():
        stores = ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", "served"]
        command = [sys.executable, "-m", "mlflow", "server", *stores, "--port", str(port), "--workers", "1"]
        server = runner.spawn(command, "mlflow", MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
        wait_until(lambda: is_listening(port))
        return server

    with quiet_mlflow():
        create_sqlite(runner.folder / "server.db", "mlflow-artifacts:/")  # which spares the server its migrations
    server = start_server()
    process = runner.start(hold_after=10)
    kill_tree(server)
    runner.release()
    wait_until((runner.workspace / "sweeps/sweep/trials/winner.result").exists)
    wait_until(lambda: "MLflow is not answering" in runner.stderr())
    assert len(runner.legs()) == reference.result["legs"] and process.poll() is None
    stopped = shutil.copytree(runner.workspace, runner.folder / "stopped")
    start_server()
    result = runner.result_of(process)
    assert_same_sweep(result, reference.result)

    # Had it been stopped meanwhile, only its uploads would be left, and those need no Ray.
    shutil.move(runner.workspace, runner.folder / "gone")
    stopped.rename(runner.workspace)
    runner.environment |= {"RAY_RUNTIME_ENV_HOOK": "no_ray.refuse", "OSDL_TEST_RAY_REFUSED": str(runner.folder / "ray")}
    assert runner.finish()["best"] == result["best"]

    shutil.move(runner.workspace, runner.folder / "gone too")
    assert len(osdl.load("models:/sweep@best", tracking_uri=result["tracking_uri"]).users_) == 1500
    assert "hunter2" not in refused.stderr
    assert not [path for path in runner.folder.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]
