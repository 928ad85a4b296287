"""How fast lists are made: by the library, by `osdl serve`, and in batches on Ray."""

import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPException
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import osdl
from benchmarks.generated import generated_frame
from benchmarks.list_peers import fitted_als
from benchmarks.measuring import (
    in_new_process,
    is_installed,
    peak_gigabytes,
    print_columns,
    print_header,
    print_note,
    print_row,
    scratch,
    timed,
)
from benchmarks.processes import (
    CLIENTS,
    Server,
    ask,
    check_wrk,
    load,
    osdl_command,
    running_server,
    two_cores,
    users_of,
)
from benchmarks.protocols import RATING_FILES, data_file

# Ratings, users and items of the generated data.
SMALL, LARGE, BATCH = (300_000, 5000, 10_000), (1_000_000, 50_000, 300_000), (4_500_000, 300_000, 20_000)
Shape = tuple[int, int, int]
LISTED_USERS, CHECKED_BLOCKS = 10_000, 16
ROUNDS, RATE_SECONDS, LATENCY_SECONDS, FAULT_SECONDS = 3, 6, 3, 60
ROUTES = ("/recommend", "/invocations")


def _one_new_user(shape: Shape) -> None:
    ratings = generated_frame(*shape)
    model = osdl.fit(ratings)
    for count in (10, 100, 500):
        histories = [ratings.sample(5 * count, random_state=seed).drop_duplicates("item") for seed in range(100)]
        calls = [partial(model.recommend, history=each.head(count).assign(user="new")) for each in histories]
        calls[0]()
        median, slow = 1000 * np.percentile([timed(call)[1] for call in calls], [50, 95])
        label = f"top 10 of {len(model.items_):,} items for a new user with {count} ratings"
        print_row(label, f"{median:.1f} ms at the median, and {slow:.1f} ms at the 95th percentile")


def _save_model(shape: Shape, path: Path) -> None:
    osdl.fit(generated_frame(*shape)).save(path)


def _our_lists(path: Path) -> None:
    model = osdl.load(path)
    users = model.users_[:LISTED_USERS]
    _, seconds = timed(partial(model.recommend, users))
    label = f"top 10 of {len(model.items_):,} items for {len(users):,} users"
    print_row(label, f"{seconds:.1f} s in {peak_gigabytes():.2f} GB")


def _als_lists(shape: Shape) -> None:
    ratings = generated_frame(*shape)
    indices = tuple(ratings[name].factorize()[0] for name in ("user", "item"))
    matrix = sparse.csr_matrix((np.ones(len(ratings), np.float32), indices))
    model = fitted_als(matrix, factors=64, iterations=2)  # lists cost the same after more
    users = np.arange(min(LISTED_USERS, matrix.shape[0]))
    _, seconds = timed(partial(model.recommend, users, matrix[users], N=10))
    print_row("the same with implicit's ALS of 64 factors", f"{seconds:.1f} s in {peak_gigabytes():.2f} GB")


def list_speed() -> None:
    """The time of lists from `osdl.fit` on generated ratings: for one new user, and for many beside implicit's ALS.

    Each step runs in a process of its own, so that its peak memory is its own. Both libraries use all cores.
    """
    with_als = is_installed("implicit")
    print_header("measure", "result")
    in_new_process(_one_new_user, SMALL)
    with scratch() as folder:
        in_new_process(_save_model, LARGE, folder / "model.npz")
        in_new_process(_our_lists, folder / "model.npz")
    if with_als:
        in_new_process(_als_lists, LARGE)


def _print_rates(model: Path) -> None:
    users, columns = users_of(model), {"one worker": dict[str, str](), "two workers": {}}
    batch_rate = len(users) / timed(osdl.load(model).recommend, repeats=7)[1]
    for workers, cells in enumerate(columns.values(), 1):
        with running_server(model, "--workers", workers) as server:
            for route in ROUTES:
                rate, median, slow = load(server, route, users, CLIENTS, RATE_SECONDS)
                cells[f"top-10 requests a second from {CLIENTS} clients, on `{route}`"] = f"{rate:,.0f}"
                cells[f"their median and 99th percentile, on `{route}`"] = f"{median:.1f} ms, {slow:.1f} ms"
    # The routes take turns, so that a slow spell of the machine falls on both alike.
    with running_server(model) as server:
        rounds = [[load(server, route, users, 1, LATENCY_SECONDS).median for route in ROUTES] for _ in range(ROUNDS)]
    for route, median in zip(ROUTES, np.median(rounds, axis=0), strict=True):
        columns["one worker"][f"the median request from one client, on `{route}`"] = f"{median:.1f} ms"
    print_columns("measure", columns)
    print_note(f"The same model makes {batch_rate:,.0f} lists a second in one call of `recommend`.")


class _Outcome(NamedTuple):
    """How a request went: "right", "wrong" or "failed". `port` is the one that it was sent from."""

    how: str
    version: str | None
    port: int


def _client(server: Server, number: int, users: list[str], expected: dict[Any, Any], end: float) -> list[_Outcome]:
    """Asks for lists until `end`. `expected` has the items and the scores for each version and user."""
    link, outcomes = server.link(timeout=30), list[_Outcome]()
    while time.monotonic() < end:
        user = users[(len(outcomes) * CLIENTS + number) % len(users)]
        own_port = link.sock.getsockname()[1] if link.sock else 0
        try:
            rows, version = ask(link, ROUTES[number % 2], user)
        except (OSError, HTTPException):
            link.close()
            outcomes.append(_Outcome("failed", None, own_port))
            continue
        items, scores = expected[version, user]
        is_right = [row["item"] for row in rows] == items and np.allclose([row["score"] for row in rows], scores)
        outcomes.append(_Outcome("right" if is_right else "wrong", version, own_port))
    return outcomes


def _print_faults(models: Sequence[Path], folder: Path) -> None:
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

    with connected(workspace.tracking_uri) as registry:
        for model in models:
            add_version(registry, "served", model.resolve().as_uri(), None, {})  # type: ignore[arg-type]
        move_alias = partial(registry.set_registered_model_alias, "served", "best")
        move_alias("1")
        flags = "--workspace", folder, "--workers", 2, "--follow", 1
        with running_server("models:/served@best", *flags) as server, ThreadPoolExecutor(CLIENTS) as pool:
            began, killed_ports, memory = time.monotonic(), set[int](), []
            clients = [pool.submit(_client, server, n, users, expected, began + FAULT_SECONDS) for n in range(CLIENTS)]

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
    failed = [each.port for each in outcomes if each.how == "failed"]
    by_version = (sum(each.version == number for each in outcomes) for number in "12")
    print_header(f"{FAULT_SECONDS} s of load, with the alias moved twice and one of two workers killed", "result")
    print_row("answers by each of the two versions", ", ".join(f"{count:,}" for count in by_version))
    print_row("wrong answers", sum(each.how == "wrong" for each in outcomes))
    print_row("failed requests", len(failed))
    print_row("those not on the killed worker's connections", sum(port not in killed_ports for port in failed))
    print_row("memory before the first move, and after each event", ", ".join(f"{x / 1e6:.0f} MB" for x in memory))


def serving(data: Path) -> None:
    """How fast `osdl serve` answers with a model of MovieLens, and how it bears new versions and a killed worker.

    It needs `wrk`. The requests go through all the model's users in turn, and the clients share the machine.
    """
    check_wrk()
    ratings = data_file(data, RATING_FILES["MovieLens"])
    with scratch() as folder:
        models = [folder / f"model-{seed}.npz" for seed in (0, 1)]
        for seed, model in enumerate(models):
            subprocess.run(osdl_command("fit", ratings, "--out", model, "--seed", seed), check=True, stdout=sys.stderr)
        _print_rates(models[0])
        _print_faults(models, folder / "workspace")


def batch_lists() -> None:
    """`osdl recommend` for all 300,000 users of a generated model, on one Ray node and then on two, three times.

    Each node is pinned to a core, and the first core also carries the driver and Ray's own services. Times are those of
    the whole command, start-up included. It needs Linux and two idle cores.
    """
    with two_cores() as machine:
        in_new_process(_save_model, BATCH, path := machine.folder / "model.npz")
        print_header("run", "one node", "two nodes", "how much faster", "the driver's memory")
        for number in range(1, ROUNDS + 1):
            runs = []
            for nodes in (1, 2):
                with machine.cluster(nodes) as address:
                    runs.append(machine.run("recommend", path, "--json", "--out", f"{number}-{nodes}", address=address))
            times, memory = [f"{run.seconds:.0f} s" for run in runs], max(run.gigabytes for run in runs)
            print_row(number, *times, f"{runs[0].seconds / runs[1].seconds:.2f} times", f"{memory:.1f} GB")
        model = osdl.load(path).set_params(id_type="text")  # only now: a child's peak memory starts from its parent's
        one, two = (pd.read_parquet(machine.folder / f"1-{nodes}") for nodes in (1, 2))
        some = pd.concat(islice(model.recommend_in_batches(), CHECKED_BLOCKS), ignore_index=True)
    is_same = one.equals(two) and some.equals(two[: len(some)])
    print_note(f"One node, two nodes and the library give {'the same' if is_same else 'DIFFERENT'} rows.")
