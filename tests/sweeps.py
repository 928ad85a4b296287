"""Running `osdl` as users do, in processes of its own, and looking at what it left in MLflow."""

import json
import os
import socket
import subprocess
import sys
import time
from collections import namedtuple
from contextlib import suppress
from pathlib import Path

import psutil

SPEC = """
structures:
  - toroid: {side: 4, radius: 1}
  - tree: {levels: 3}
kappa: [2^-8, 2^-5, 2^-2, 8]
centering: [none, item]
passes: 4
correction: {beta: [1, 3.4]}
"""
TRIALS = 16
# For sweeps whose test is not about workers, since each worker's process takes seconds to start.
ONE_WORKER = "--workers=1"
OSDL = [sys.executable, "-m", "osdl"]
LoggedSegment = namedtuple("LoggedSegment", "key number pid node")
# Above the ports of Ray's workers, and below those that the system gives to sockets that name none.
_FIRST_PORT = 20_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 12)
_OWN_PORTS = iter(range(_FIRST_PORT, _FIRST_PORT + 1000))


def free_port():
    """One that stays free until its server starts: the system hands out none of these, nor does another test."""
    for port in _OWN_PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("this test process has used up its ports")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.1)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def osdl_command(*arguments, **options):
    return subprocess.run([*OSDL, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options)


def assert_refused(completed, *phrases):
    assert completed.returncode != 0 and "Traceback" not in completed.stderr, completed.stderr
    assert all(phrase in completed.stderr for phrase in phrases), completed.stderr


def kill_tree(process):
    with suppress(psutil.NoSuchProcess):
        for each in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


def mlflow_client(uri):
    from mlflow import MlflowClient

    return MlflowClient(uri, uri)


def trial_runs(result):
    runs = mlflow_client(result["tracking_uri"]).search_runs([result["experiment_id"]])
    assert not [run for run in runs if run.info.status == "RUNNING"]
    trials = [run for run in runs if run.data.tags["osdl.kind"] == "trial"]
    by_key = {run.data.tags["osdl.key"]: run for run in trials}
    assert len(by_key) == len(trials) == result["trials"]
    return by_key


def assert_same_sweep(result, reference):
    """Every trial is in MLflow once, with the same fate and validation errors, and the winner is the same."""

    def fates(each):
        return {
            key: (run.data.tags["osdl.state"], run.data.metrics["judged_val_error"])
            for key, run in trial_runs(each).items()
        }

    assert fates(result) == fates(reference)
    assert result["best"]["params"] == reference["best"]["params"]


class Runner:
    """Runs one sweep, named `sweep`, with the hooks of tests/hooks in its workers."""

    def __init__(self, folder, data, spec):
        self.folder, self.data, self.workspace = folder, data, folder / "workspace"
        self.spec, self.flags, self.processes = folder / "spec.yaml", [], []
        if not self.spec.exists():
            self.spec.write_text(spec)
        self.environment = os.environ | {
            "PYTHONPATH": str(Path(__file__).parent / "hooks"),
            "OSDL_TEST_HOOKS": str(folder),
        }

    def arguments(self, *flags):
        places = ["--data", self.data, "--workspace", self.workspace, "--name", "sweep"]
        return [str(each) for each in ("sweep", self.spec, *places, "--json", *self.flags, *flags)]

    def run(self, *flags):
        return osdl_command(*self.arguments(*flags), env=self.environment)

    def finish(self, *flags):
        completed = self.run(*flags)
        assert completed.returncode == 0, completed.stderr
        (self.folder / "stderr").write_text(completed.stderr)
        return json.loads(completed.stdout)

    def spawn(self, command, log, **settings):
        with (self.folder / f"{log}.out").open("w") as out, (self.folder / f"{log}.err").open("w") as err:
            process = subprocess.Popen(
                command,
                stdout=out,
                stderr=err,
                env=self.environment | settings,
                start_new_session=True,
                cwd=self.folder,
            )
        self.processes.append(process)
        return process

    def start(self, hold_after, *flags):
        """Returns once the sweep has started that many legs in all, and a worker stands still in the next."""
        self.hook("hold", hold_after)
        process = self.spawn([*OSDL, *self.arguments(*flags)], "sweep")
        wait_until(lambda: len(self.legs()) > hold_after or process.poll() is not None)
        assert process.poll() is None, self.stderr()
        return process

    def release(self):
        (self.folder / "hold").unlink()

    def result_of(self, process):
        assert process.wait(300) == 0, self.stderr()
        return json.loads((self.folder / "sweep.out").read_text())

    def stderr(self):
        return (self.folder / "sweep.err").read_text()

    def hook(self, name, value):
        (self.folder / name).write_text(str(value))

    def legs(self):
        log = self.folder / "legs"
        return [LoggedSegment(*line.split()) for line in log.read_text().splitlines()] if log.exists() else []

    def end_processes(self):
        for process in self.processes:
            kill_tree(process)
