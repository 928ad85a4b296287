"""How fast `osdl serve` answers and starts, and how it bears new versions and a killed worker under load.

    python benchmarks/serving.py RATINGS [--released PYTHON] [--only rate median cost start faults] [--folder FOLDER]

`rate` and `median` need `wrk`. PYTHON is the interpreter of an environment with an earlier release, to compare with.
The requests go through all the model's users in turn, and the clients share the machine with the server.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import psutil
from common import timed

import osdl

CLIENTS, ROUNDS, FAULT_SECONDS = 8, 3, 60
COST_REQUESTS, COST_ROUNDS = 800, 9
ROUTES = ("/recommend", "/invocations")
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


class Server(NamedTuple):
    process: psutil.Process
    port: int
    seconds_to_start: float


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
def serving(model: object, *flags: object, python: str = sys.executable) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # With -P, an earlier release is not hidden by the checkout in the working folder.
    command = [python, "-P", "-m", "osdl", "serve", *map(str, (model, "--port", port, *flags))]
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


def load(server: Server, route: str, users: Sequence[str], clients: int, seconds: int) -> list[float]:
    """Requests a second, and the median and the 99th percentile in milliseconds."""
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        script, requests = Path(folder, "script.lua"), Path(folder, "requests.txt")
        script.write_text(_WRK_SCRIPT)
        requests.write_text("".join("\t".join(request_for(route, user)) + "\n" for user in users))
        flags = ["-t1", f"-c{clients}", f"-d{seconds}s", f"-s{script}", f"http://127.0.0.1:{server.port}"]
        output = subprocess.check_output(["wrk", *flags, "--", str(requests)], text=True)
    *figures, failed = map(float, output.splitlines()[-1].split())
    if failed:
        sys.exit(f"Some requests failed:\n{output}")
    return figures


def users_of(model: Path) -> list[str]:
    return np.random.default_rng(0).permutation(osdl.load(model).state_.users.texts).tolist()


def rate(model: Path, seconds: int) -> None:
    loaded, users = osdl.load(model), users_of(model)
    batch = len(users) / timed(loaded.recommend, 1 + 2 * ROUNDS)[1]
    print(f"In one batch, the library makes {batch:,.0f} lists a second.\n")
    print(
        f"| top 10, from {CLIENTS} clients | requests a second | of the batch rate | median | 99% |"
        + "\n|"
        + " --- |" * 5
    )
    for workers in (1, 2):
        with serving(model, "--workers", workers) as server:
            for route in ROUTES:
                each, median, slow = load(server, route, users, CLIENTS, seconds)
                cells = f"{each:,.0f} | {each / batch:.0%} | {median:.1f} ms | {slow:.1f} ms"
                print(f"| `{route}`, `--workers {workers}` | {cells} |", flush=True)


def median(model: Path, released: str | None, released_model: Path, seconds: int) -> None:
    """The servers take turns, so that a slow spell of the machine falls on all alike."""
    users = users_of(model)
    with ExitStack() as stack:
        today = stack.enter_context(serving(model))
        cases = {f"`{route}`": (today, route) for route in ROUTES}
        if released:
            same = stack.enter_context(serving(released_model))
            cases["`/invocations`, with the release's model"] = same, "/invocations"
            cases["the release, with its model"] = (
                stack.enter_context(serving(released_model, python=released)),
                "/invocations",
            )
        rounds = [[load(*case, users, 1, max(seconds // 2, 1))[1] for case in cases.values()] for _ in range(ROUNDS)]
    medians = np.median(rounds, axis=0)
    print("\n| top 10, from one client | median | of the release's |\n| --- | --- | --- |")
    for label, each in zip(cases, medians, strict=True):
        print(f"| {label} | {each:.2f} ms | {f'{each / medians[-1]:.2f}' if released else ''} |", flush=True)


def cpu_seconds(server: Server) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in (server.process, *server.process.children()))


def cost(model: Path, released: str) -> None:
    """The server's CPU time, which a busy machine disturbs less than it does a rate. The two servers take turns."""
    users, pythons = users_of(model), (released, sys.executable)

    def to_start(python: str) -> float:
        with serving(model, python=python) as server:
            return cpu_seconds(server)

    def for_a_request(server: Server, route: str, clients: int) -> float:
        links, began = [HTTPConnection("127.0.0.1", server.port) for _ in range(clients)], cpu_seconds(server)
        for first in range(0, COST_REQUESTS, clients):
            for number, link in enumerate(links, first):
                method, path, body = request_for(route, users[number % len(users)])
                link.request(method, path, body.encode(), {"Content-Type": "application/json"})
            for link in links:
                link.getresponse().read()
        return (cpu_seconds(server) - began) / COST_REQUESTS

    def show(label: str, rounds: list[list[float]]) -> None:
        (before, now), ratio = np.median(rounds, axis=0) * 1e3, np.median([new / old for old, new in rounds])
        print(f"| {label} | {before:,.2f} ms | {now:,.2f} ms | {ratio:.2f} |", flush=True)

    print("\n| the server's CPU time | the release | now | ratio |\n| --- | --- | --- | --- |")
    show("to the first answer", [list(map(to_start, pythons)) for _ in range(COST_ROUNDS)])
    with ExitStack() as stack:
        servers = [stack.enter_context(serving(model, python=each)) for each in pythons]
        for route, clients in product(ROUTES, (1, CLIENTS)):
            rounds = [[for_a_request(each, route, clients) for each in servers] for _ in range(COST_ROUNDS)]
            show(f"`{route}`, {clients} at a time", rounds)


def start(model: Path) -> None:
    def to_first_answer(workers: int) -> float:
        with serving(model, "--workers", workers) as server:
            return server.seconds_to_start

    command = [sys.executable, "-m", "osdl", "recommend", str(model), users_of(model)[0]]
    recommend = partial(subprocess.run, command, check=True, capture_output=True)
    alone, *served = np.median([(timed(recommend)[1], *map(to_first_answer, (1, 2))) for _ in range(ROUNDS)], axis=0)
    print("\n| from the start to the first answer | seconds | ratio |\n| --- | --- | --- |")
    print(f"| `osdl recommend` | {alone:.2f} | |")
    for workers, each in enumerate(served, 1):
        print(f"| `osdl serve --workers {workers}` | {each:.2f} | {each / alone:.2f} |", flush=True)


def faults(models: Sequence[Path], folder: Path) -> None:
    """The alias goes to the second model and back. Each answer must be the library's, for its version."""
    from osdl.tracking.client import connected, create_database
    from osdl.tracking.registry import add_version
    from osdl.tracking.workspace import Workspace

    workspace, users = Workspace(folder).create(), users_of(models[0])
    create_database(workspace)
    expected: dict[tuple[str | None, str], Any] = {}
    for version, model in enumerate(models, 1):
        for user, rows in osdl.load(model).set_params(id_type="text").recommend(users).groupby("user"):
            expected[str(version), user] = rows["item"].tolist(), rows["score"].to_numpy()

    def client(port: int, number: int, end: float) -> list[tuple[str, str | None, int]]:
        """For each request: how it went, the version that answered, and the port that it was sent from."""
        link, outcomes = HTTPConnection("127.0.0.1", port, timeout=30), list[tuple[str, str | None, int]]()
        while time.monotonic() < end:
            user, own_port = (
                users[(len(outcomes) * CLIENTS + number) % len(users)],
                link.sock.getsockname()[1] if link.sock else 0,
            )
            try:
                rows, version = ask(link, ROUTES[number % 2], user)
            except (OSError, HTTPException):
                link.close()
                outcomes.append(("failed", None, own_port))
                continue
            items, scores = expected[version, user]
            is_right = [row["item"] for row in rows] == items and np.allclose([row["score"] for row in rows], scores)
            outcomes.append(("right" if is_right else "wrong", version, own_port))
        return outcomes

    with connected(workspace.tracking_uri) as registry:
        for model in models:
            add_version(registry, "served", model.resolve().as_uri(), None, {})  # type: ignore[arg-type]
        move_alias = partial(registry.set_registered_model_alias, "served", "best")
        move_alias("1")
        flags = "--workspace", folder, "--workers", 2, "--follow", 1
        with serving("models:/served@best", *flags) as server, ThreadPoolExecutor(CLIENTS) as pool:
            began, killed_ports, memory = time.monotonic(), set[int](), []
            clients = [pool.submit(client, server.port, number, began + FAULT_SECONDS) for number in range(CLIENTS)]

            def kill_busiest() -> None:
                worker = max(server.process.children(), key=lambda each: len(each.net_connections()))
                killed_ports.update(each.raddr.port for each in worker.net_connections() if each.raddr)
                worker.kill()

            for step, act in enumerate([partial(move_alias, "2"), partial(move_alias, "1"), kill_busiest, None], 1):
                time.sleep(max(began + step * FAULT_SECONDS / 4 - time.monotonic(), 0))
                memory.append(sum(each.memory_info().rss for each in (server.process, *server.process.children())))
                if act:
                    act()
    outcomes = [each for future in clients for each in future.result()]
    failed = [port for how, _, port in outcomes if how == "failed"]
    by_version = [sum(version == number for _, version, _ in outcomes) for number in "12"]
    print(
        f"\nIn {FAULT_SECONDS} s, with the alias moved twice and one of 2 workers killed: {len(outcomes):,} requests, "
        f"{by_version[0]:,} and {by_version[1]:,} answered by the two versions, "
        f"{sum(how == 'wrong' for how, *_ in outcomes)} wrong answers, and {len(failed)} failures, of which "
        f"{sum(port not in killed_ports for port in failed)} were not on the killed worker's "
        f"{len(killed_ports)} connections."
    )
    print("Memory before the first move, and after each event:", ", ".join(f"{each / 1e6:.0f} MB" for each in memory))


def fitted(ratings: str, file: Path, *flags: str, python: str = sys.executable) -> Path:
    if not file.exists():
        subprocess.run(
            [python, "-P", "-m", "osdl", "fit", ratings, "--out", str(file), *flags], check=True, capture_output=True
        )
    return file


def main() -> None:
    parts = ["rate", "median", "cost", "start", "faults"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", help="a file of ratings or events")
    parser.add_argument("--released", metavar="PYTHON")
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    parser.add_argument("--seconds", type=int, default=6, help="of each measurement of the rate")
    parser.add_argument("--folder", type=Path, help="keep the models here, and use them if they are there already")
    options = parser.parse_args()
    os.environ.pop("OSDL_SERVE_TOKEN", None)
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as temporary:
        folder = Path(options.folder or temporary)
        model, earlier = fitted(options.ratings, folder / "model.npz"), folder / "released.npz"
        if options.released:
            fitted(options.ratings, earlier, python=options.released)
        if "rate" in options.only:
            rate(model, options.seconds)
        if "median" in options.only:
            median(model, options.released, earlier, options.seconds)
        if "cost" in options.only and options.released:
            cost(earlier, options.released)
        if "start" in options.only:
            start(model)
        if "faults" in options.only:
            faults([model, fitted(options.ratings, folder / "other.npz", "--seed", "1")], Path(temporary, "workspace"))


if __name__ == "__main__":
    main()
