"""What an event store costs `osdl serve`, how soon lists follow an event, and what survives SIGKILL.

    python benchmarks/live_server.py MODEL [--only writes lists delay replay kills] [--postgresql]

MODEL is a model file of events. The events that are sent pair its users and items at random. `lists` and `delay` need
`wrk`. With --postgresql, a server of its own is started for the store. The clients share the machine with the servers.
"""

import argparse
import itertools
import json
import os
import random
import sqlite3
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

import numpy as np
from serving import CLIENTS, Server, ask, cpu_seconds, load, serving, users_of

import osdl
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore
from osdl.serving.limits import Limits
from osdl.serving.live.follower import Follower
from osdl.serving.served import ServedModel

BATCH, EVENTS_A_SECOND, ROUNDS, SECONDS, PROBES = 100, 200, 7, 3, 100


@dataclass
class Bench:
    file: Path
    folder: Path
    postgresql: Any

    def __post_init__(self) -> None:
        self.model, self.users = osdl.load(self.file).set_params(id_type="text"), users_of(self.file)
        self.items, self.kinds = self.model.state_.items.texts.tolist(), self.model.state_.schema.kinds

    def new_store(self) -> str:
        from stores import new_database

        return new_database(self.postgresql) if self.postgresql else str(self.folder / f"{uuid.uuid4().hex}.db")

    def events(self, count: int) -> list[dict[str, Any]]:
        kind = {"event": self.kinds[0]} if self.kinds else {}
        pairs = zip(random.choices(self.users, k=count), random.choices(self.items, k=count), strict=True)
        return [{"id": uuid.uuid4().hex, "user": user, "item": item, **kind} for user, item in pairs]

    def follower(self, store: EventStore) -> Follower:
        return Follower(ServedModel(self.model, "0", ""), store, Limits())


def link_to(server: Server) -> HTTPConnection:
    return HTTPConnection("127.0.0.1", server.port, timeout=60)


def call(link: HTTPConnection, path: str, events: list[dict[str, Any]] | None = None) -> dict[str, Any]:
    link.request("POST" if events else "GET", path, json.dumps({"events": events}).encode() if events else None)
    content = (reply := link.getresponse()).read()
    if reply.status != 200:
        raise HTTPException(content)
    return json.loads(content)


def link_to_each_worker(server: Server) -> list[HTTPConnection]:
    by_worker: dict[int, HTTPConnection] = {}
    while len(by_worker) < len(workers := server.process.children()):
        call(link := link_to(server), "/model")
        own_port = link.sock.getsockname()[1]
        by_worker |= {x.pid: link for x in workers if any(y.raddr[1:] == (own_port,) for y in x.net_connections())}
    return list(by_worker.values())


@contextmanager
def repeating(action: Callable[[], Any], a_second: float, threads: int = 1) -> Iterator[None]:
    """Calls `action` that often in all, until the block ends. Calls that are late are made up for."""
    done, turns, began = threading.Event(), itertools.count(), time.monotonic()

    def repeat() -> None:
        while not done.wait(max(began + next(turns) / a_second - time.monotonic(), 0)):
            action()

    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(repeat) for _ in range(threads)]
        try:
            yield
        finally:
            done.set()
    for each in running:
        each.result()


@contextmanager
def events_arriving(bench: Bench, server: Server, batch: int) -> Iterator[list[int]]:
    own, sent = threading.local(), list[int]()

    def send() -> None:
        own.link = getattr(own, "link", None) or link_to(server)
        sent.append(call(own.link, "/events", bench.events(batch))["accepted"])

    with repeating(send, EVENTS_A_SECOND / batch, threads=max(20 // batch, 1)):
        yield sent


def writes(bench: Bench) -> None:
    """Against the driver's own inserts into a table with a unique id, in the same database. They take turns."""
    location = bench.new_store()

    def plainly() -> Iterator[None]:
        import psycopg2.extras

        is_file = not bench.postgresql
        with closing(sqlite3.connect(location, 60) if is_file else psycopg2.connect(location)) as connection:
            cursor: Any = connection.cursor()
            cursor.execute("PRAGMA synchronous = FULL" if is_file else "SET synchronous_commit = on")
            while True:
                rows = [(x["id"], x["user"], x["item"], time.time()) for x in bench.events(BATCH)]
                if is_file:
                    cursor.executemany("INSERT INTO plain VALUES (?, ?, ?, ?)", rows)
                else:
                    psycopg2.extras.execute_values(cursor, "INSERT INTO plain VALUES %s", rows)
                yield connection.commit()

    def by_http() -> Iterator[Any]:
        link = link_to(server)
        while True:
            yield call(link, "/events", bench.events(BATCH))

    def rate(writer: Callable[[], Iterator[Any]], clients: int) -> float:
        def count(_: int) -> int:
            with closing(writer()) as batches:  # type: ignore[type-var]
                return next(n for n, _ in enumerate(batches, 1) if time.monotonic() > began + SECONDS)

        began = time.monotonic()
        with ThreadPoolExecutor(clients) as pool:
            total = BATCH * sum(pool.map(count, range(clients)))
        while call(link_to(server), "/model")["position"] < store.head().position:  # applying them counts too
            time.sleep(0.02)
        return total / (time.monotonic() - began)

    print(f"\n| events a second, in batches of {BATCH} | plain inserts | the server | ratio |\n|" + " --- |" * 4)
    with serving(bench.file, "--events", location) as server, EventStore(location) as store:
        with store.database.writing() as connection:
            connection.exec_driver_sql("CREATE TABLE plain (id text PRIMARY KEY, who text, item text, at float)")
        for clients in (1, 4):
            rounds = np.array([[rate(each, clients) for each in (plainly, by_http)] for _ in range(ROUNDS)])
            (plain, own), ratio = np.median(rounds, axis=0), np.median(rounds[:, 1] / rounds[:, 0])
            print(f"| {clients} at a time | {plain:,.0f} | {own:,.0f} | {ratio:.2f} |", flush=True)


def lists(bench: Bench) -> None:
    """Arriving events are compared with none, and the rest with no store. CPU time is disturbed less than the rate."""

    def measured(server: Server, batch: int) -> tuple[float, float, float]:
        began, sent = cpu_seconds(server), list[int]()
        with ExitStack() as stack:
            sent = stack.enter_context(events_arriving(bench, server, batch)) if batch else sent
            rate = load(server, "/recommend", bench.users, CLIENTS, SECONDS)[0]
        time.sleep(0.6)  # for the last lists to be recorded
        return rate, rate * SECONDS / (cpu_seconds(server) - began), sum(sent) / SECONDS

    with (
        serving(bench.file) as plain,
        serving(bench.file, "--events", bench.new_store()) as idle,
        serving(bench.file, "--events", bench.new_store()) as live,
    ):
        call(link_to(live), "/events", bench.events(BATCH))  # from its first event on, it ranks by recent activity too
        cases = {"no store": (plain, 0), "lists recorded": (idle, 0), "recent activity as well": (live, 0)}
        cases |= {f"events in batches of {each}": (live, each) for each in (20, 1)}
        rounds = np.array([[measured(*case) for case in cases.values()] for _ in range(ROUNDS)])
    print("\n| with | events a second | lists a second | ratio | a second of CPU | ratio |\n|" + " --- |" * 6)
    for index, label in enumerate(cases):
        rate, by_cpu, events = np.median(rounds[:, index], axis=0)
        ratios = np.median(rounds[:, index, :2] / rounds[:, 2 * (index > 2), :2], axis=0)
        print(
            f"| {label} | {events:.0f} | {rate:,.0f} | {ratios[0]:.2f} | {by_cpu:,.0f} | {ratios[1]:.2f} |", flush=True
        )


def delay(bench: Bench) -> None:
    """From the 200 for a new user's event until both workers give them a list of their own, under both loads."""
    with serving(bench.file, "--events", bench.new_store(), "--workers", 2) as server:
        links, delays = link_to_each_worker(server), []
        with (
            events_arriving(bench, server, 1),
            repeating(partial(load, server, "/recommend", bench.users, CLIENTS, 5), 1),
        ):
            for number in range(PROBES):
                time.sleep(random.random() / 4)
                call(links[number % 2], "/events", [bench.events(1)[0] | {"user": f"probe-{number}"}])
                began = time.monotonic()
                for link in links:
                    while call(link, f"/recommend?user=probe-{number}")["fallback"]:
                        time.sleep(0.01)
                delays.append(time.monotonic() - began)
    print(f"\nFrom the 200 to a changed list on both: median {np.median(delays):.2f} s, at most {max(delays):.2f} s.")


def replay(bench: Bench) -> None:
    with EventStore(bench.new_store(), create=True) as store:
        for _ in range(20):
            store.append([Event(event_id=each.pop("id"), **each) for each in bench.events(10_000)])
        began = time.process_time()
        count = bench.follower(store).view.position
    print(f"\nA worker that starts replays {count:,} events in {time.process_time() - began:.1f} s of CPU.")


def kills(bench: Bench, times: int) -> None:
    """Two servers share the store. Clients send each batch again until it is acknowledged, and then never."""
    location, acknowledged, retries = bench.new_store(), list[str](), itertools.count()
    with ExitStack() as stack:
        servers = [stack.enter_context(serving(bench.file, "--events", location, "--workers", n)) for n in (2, 1)]

        def send() -> None:
            batch = bench.events(5)
            while True:
                with suppress(OSError, HTTPException), closing(link_to(random.choice(servers))) as link:
                    call(link, "/events", batch)
                    acknowledged.extend(each["id"] for each in batch)
                    return
                next(retries)
                time.sleep(0.05)

        def kill_worker() -> None:
            servers[1].process.children()[0].kill()
            ask(link_to(servers[1]), "/recommend", bench.users[0])  # which waits at the port for the next worker

        def kill_server() -> None:
            for each in (*servers[1].process.children(), servers[1].process):
                each.kill()
            servers[1] = stack.enter_context(serving(bench.file, "--events", location))

        def kill_database() -> None:
            bench.postgresql.kill()
            bench.postgresql.start()

        victims = [kill_worker, kill_server, *[kill_database] * bool(bench.postgresql)]
        with repeating(send, EVENTS_A_SECOND / 5, threads=4):
            for kill in victims * times:
                time.sleep(0.5 + random.random())
                with suppress(ConnectionError):
                    kill()
        with EventStore(location) as store:
            stored, view = [x.event_id for page in store.events() for x in page], bench.follower(store).view
        expected, wrong = {user: view.served.lists([user], 10)[0].item_ids for user in bench.users[:200]}, 0
        for link in (each for server in servers for each in link_to_each_worker(server)):
            while call(link, "/model")["position"] < view.position:
                time.sleep(0.1)
            wrong += sum([x["item"] for x in ask(link, "/recommend", user)[0]] != expected[user] for user in expected)
    learned = view.served.history_length(bench.users) - bench.model.state_.store.whole.size
    print(
        f"\nAfter {times} of each of {', '.join(each.__name__ for each in victims)}: {len(acknowledged):,} events "
        f"acknowledged, with {next(retries):,} retries. {len(set(acknowledged) - set(stored))} are lost, "
        f"{len(stored) - len(set(stored))} doubled, and {learned:,} in a new worker's histories. Of 3 workers' "
        f"{3 * len(expected)} lists, {wrong} differ from that worker's."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--only", nargs="*", choices=(names := ["writes", "lists", "delay", "replay", "kills"]))
    parser.add_argument("--postgresql", action="store_true")
    parser.add_argument("--kills", type=int, default=20, help="of each kind")
    options = parser.parse_args()
    os.environ.pop("OSDL_SERVE_TOKEN", None)
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder, ExitStack() as stack:
        os.environ["TMPDIR"], database = folder, None  # a server that is killed leaves its folder behind
        if options.postgresql:
            from postgres import PostgreSql

            database = PostgreSql(max(Path("/usr/lib/postgresql").glob("*/bin")), Path(folder))
            database.start()
            stack.callback(database.stop)
        bench = Bench(options.model, Path(folder), database)
        parts = writes, lists, delay, replay, partial(kills, times=options.kills)
        for name in options.only or names:
            parts[names.index(name)](bench)


if __name__ == "__main__":
    main()
