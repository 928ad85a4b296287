"""The other processes that measures start on this machine: Ray nodes, `osdl serve`, and `wrk` to load it."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import psutil

import osdl
from benchmarks.measuring import scratch
from osdl.core.system.files import cache_folder
from osdl.distributed.connection import NO_SPARE_WORKERS

CLIENTS = 8
# Starts a node of one CPU on each of the given cores, and keeps them until its input ends.
_NODES = """
import os, sys, psutil
from ray.cluster_utils import Cluster
cluster = Cluster()
for core in sys.argv[1:]:
    os.sched_setaffinity(0, [int(core)])
    # The default store of this test cluster is far smaller than that of `ray start`, and would spill a model to disk.
    store = psutil.virtual_memory().total // 4
    cluster.add_node(num_cpus=1, memory=2**31, object_store_memory=store, include_dashboard=False)
print(cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""
_WRK_SCRIPT = """
local requests, place = {}, 0
function init(arguments)
  for line in io.lines(arguments[1]) do
    local method, path, body = line:match("([^\\t]*)\\t([^\\t]*)\\t(.*)")
    requests[#requests + 1] = wrk.format(method, path, {["Content-Type"] = "application/json"}, body)
  end
end
function request()
  place = place % #requests + 1
  return requests[place]
end
function done(summary, latency)
  local failed = 0
  for _, count in pairs(summary.errors) do failed = failed + count end
  print(summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3, failed)
end
"""


def osdl_command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "osdl", *map(str, arguments)]


class Finished(NamedTuple):
    """A command that has ended: what it printed, its time, and the peak memory of its own process."""

    output: str
    seconds: float
    gigabytes: float


class TwoCores:
    """Runs commands and Ray nodes on two cores, in a folder of their own. Ray stays on loopback. It needs Linux."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.cores = folder, sorted(os.sched_getaffinity(0))[:2]
        if len(self.cores) < 2:
            sys.exit("This measure needs two cores, and this process may use only one.")
        # Without this file, a Ray head asks the clouds' metadata addresses where it is.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        private_ray = {
            "OSDL_CACHE_DIR": str(cache_folder()),
            "HOME": str(folder),
            "RAY_TMPDIR": str(folder),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        }
        self.settings = os.environ | NO_SPARE_WORKERS | private_ray
        subprocess.run([sys.executable, "-m", "osdl.kernels"], env=self.settings, stdout=sys.stderr, check=True)

    def run(self, *arguments: object, address: str | None = None) -> Finished:
        """Runs an osdl command. Given a cluster, it shares the first core with Ray's own services, as on a head."""
        command = osdl_command(*arguments, *(["--address", address] if address else []))
        pin = partial(os.sched_setaffinity, 0, self.cores[:1] if address else self.cores)
        with tempfile.TemporaryFile("w+") as errors:
            pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": errors, "text": True}
            began = time.monotonic()
            with subprocess.Popen(command, cwd=self.folder, env=self.settings, preexec_fn=pin, **pipes) as process:
                output, (_, status, usage) = "".join(process.stdout or ()), os.wait4(process.pid, 0)
            if status:
                errors.seek(0)
                sys.exit(f"This failed: {' '.join(command)}\n{errors.read()}")
        return Finished(output, time.monotonic() - began, usage.ru_maxrss * 1024 / 1e9)

    @contextmanager
    def cluster(self, nodes: int) -> Iterator[str]:
        """The address of a Ray cluster of one node or two, each pinned to a core."""
        command = [sys.executable, "-c", _NODES, *map(str, self.cores[:nodes])]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=self.folder, env=self.settings, **pipes) as ray:
            yield next(iter(ray.stdout or ())).strip()


@contextmanager
def two_cores() -> Iterator[TwoCores]:
    # A short path, as Ray puts sockets under it.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        yield TwoCores(Path(folder))


class Server(NamedTuple):
    process: psutil.Process
    port: int
    seconds_to_start: float

    def link(self, timeout: float = 60) -> HTTPConnection:
        return HTTPConnection("127.0.0.1", self.port, timeout=timeout)


def request_for(route: str, user: str) -> tuple[str, str, str]:
    """The method, the path and the body that ask for a user's top 10."""
    if route == "/recommend":
        return "GET", f"{route}?{urlencode({'user': user})}", ""
    return "POST", route, json.dumps({"dataframe_records": [{"user": user}], "params": {"top_n": 10}})


def ask(link: HTTPConnection, route: str, user: str) -> tuple[list[dict[str, Any]], str | None]:
    """The user's list, and the version that gave it."""
    method, path, body = request_for(route, user)
    link.request(method, path, body.encode(), {"Content-Type": "application/json"})
    reply = link.getresponse()
    content = reply.read()
    if reply.status != 200:
        raise HTTPException(content)
    return json.loads(content)["items" if method == "GET" else "predictions"], reply.getheader("X-Model-Version")


@contextmanager
def running_server(model: object, *flags: object) -> Iterator[Server]:
    """`osdl serve` on a free port of loopback, once it has answered."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = osdl_command("serve", model, "--port", port, *flags)
    began, process = time.perf_counter(), subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        while process.poll() is None:
            with suppress(ConnectionError):
                ask(HTTPConnection("127.0.0.1", port), "/invocations", "1")
                break
            time.sleep(0.02)
        else:
            sys.exit(f"This ended before it answered: {' '.join(command)}")
        yield Server(psutil.Process(process.pid), port, time.perf_counter() - began)
    finally:
        process.terminate()
        process.wait()


def check_wrk() -> None:
    if not shutil.which("wrk"):
        sys.exit("This measure needs the program wrk. Install it, as with: apt-get install wrk")


class Load(NamedTuple):
    """Requests a second, and the median and the 99th percentile of their times in milliseconds."""

    rate: float
    median: float
    slow: float


def load(server: Server, route: str, users: Sequence[str], clients: int, seconds: int) -> Load:
    """Has `wrk` ask for the users' lists in turn."""
    with scratch() as folder:
        script, requests = folder / "script.lua", folder / "requests.txt"
        script.write_text(_WRK_SCRIPT)
        requests.write_text("".join("\t".join(request_for(route, user)) + "\n" for user in users))
        flags = ["-t1", f"-c{clients}", f"-d{seconds}s", f"-s{script}", f"http://127.0.0.1:{server.port}"]
        output = subprocess.check_output(["wrk", *flags, "--", str(requests)], text=True)
    *figures, failed = map(float, output.splitlines()[-1].split())
    if failed:
        sys.exit(f"Some requests failed:\n{output}")
    return Load(*figures)


def users_of(model: Path) -> list[str]:
    """The model's users, shuffled."""
    return np.random.default_rng(0).permutation(osdl.load(model).state_.users.texts).tolist()
