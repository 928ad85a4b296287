"""What an event store costs `osdl serve`, how soon lists follow an event, and what survives SIGKILL."""

import itertools
import json
import random
import sqlite3
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection, HTTPException
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import osdl
from benchmarks.measuring import cpu_timed, print_columns, scratch
from benchmarks.processes import CLIENTS, Server, ask, check_wrk, load, running_server, users_of
from benchmarks.protocols import retail
from osdl.core.system.environment import environment
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore
from osdl.serving.limits import Limits
from osdl.serving.live.follower import Follower
from osdl.serving.served import ServedModel

BATCH, EVENTS_A_SECOND, ROUNDS, SECONDS, PROBES, KILLS = 100, 200, 7, 3, 100, 20


@dataclass
class Bench:
    """A model's file, and where its stores go: into `postgresql`, or without one into `folder`."""

    file: Path
    folder: Path
    postgresql: Any

    def __post_init__(self) -> None:
        self.model, self.users = osdl.load(self.file).set_params(id_type="text"), users_of(self.file)
        self.items = self.model.state_.items.texts.tolist()

    def new_store(self) -> str:
        if not self.postgresql:
            return str(self.folder / f"{uuid.uuid4().hex}.db")
        from stores import new_database

        return new_database(self.postgresql)

    def events(self, count: int) -> list[dict[str, Any]]:
        pairs = zip(random.choices(self.users, k=count), random.choices(self.items, k=count), strict=True)
        return [{"id": uuid.uuid4().hex, "user": user, "item": item} for user, item in pairs]

    def follower(self, store: EventStore) -> Follower:
        return Follower(ServedModel(self.model, "0", ""), store, Limits())


def call(link: HTTPConnection, path: str, events: list[dict[str, Any]] | None = None) -> dict[str, Any]:
    link.request("POST" if events else "GET", path, json.dumps({"events": events}).encode() if events else None)
    content = (reply := link.getresponse()).read()
    if reply.status != 200:
        raise HTTPException(content)
    return json.loads(content)


def link_to_each_worker(server: Server) -> list[HTTPConnection]:
    by_worker: dict[int, HTTPConnection] = {}
    while len(by_worker) < len(workers := server.process.children()):
        call(link := server.link(), "/model")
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
        own.link = getattr(own, "link", None) or server.link()
        sent.append(call(own.link, "/events", bench.events(batch))["accepted"])

    with repeating(send, EVENTS_A_SECOND / batch, threads=max(20 // batch, 1)):
        yield sent


def writes(bench: Bench) -> dict[str, str]:
    """The server's rate of writes, against the driver's own inserts into a table with a unique id. They take turns."""
    location, cells = bench.new_store(), {}

    def plainly() -> Iterator[None]:
        if bench.postgresql:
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
        link = server.link()
        while True:
            yield call(link, "/events", bench.events(BATCH))

    def rate(writer: Callable[[], Iterator[Any]], clients: int) -> float:
        def count(_: int) -> int:
            with closing(writer()) as batches:  # type: ignore[type-var]
                return next(n for n, _ in enumerate(batches, 1) if time.monotonic() > began + SECONDS)

        began = time.monotonic()
        with ThreadPoolExecutor(clients) as pool:
            total = BATCH * sum(pool.map(count, range(clients)))
        while call(server.link(), "/model")["position"] < store.head().position:  # applying them counts too
            time.sleep(0.02)
        return total / (time.monotonic() - began)

    with running_server(bench.file, "--events", location) as server, EventStore(location) as store:
        with store.database.writing() as connection:
            connection.exec_driver_sql("CREATE TABLE plain (id text PRIMARY KEY, who text, item text, at float)")
        for clients in (1, 4):
            rounds = np.array([[rate(each, clients) for each in (plainly, by_http)] for _ in range(ROUNDS)])
            own, ratio = np.median(rounds[:, 1]), np.median(rounds[:, 1] / rounds[:, 0])
            label = f"events a second in batches of {BATCH}, {clients} at a time, and the share of plain inserts' rate"
            cells[label] = f"{own:,.0f}, {ratio:.2f}"
    return cells


def lists(bench: Bench) -> dict[str, str]:
    """The rate of lists with no store, with one, and while events arrive. The cases take turns."""

    def measured(server: Server, batch: int) -> tuple[float, float]:
        """Lists a second, and events a second."""
        with events_arriving(bench, server, batch) if batch else nullcontext(list[int]()) as sent:
            rate = load(server, "/recommend", bench.users, CLIENTS, SECONDS).rate
        time.sleep(0.6)  # for the last lists to be recorded
        return rate, sum(sent) / SECONDS

    with (
        running_server(bench.file) as plain,
        running_server(bench.file, "--events", bench.new_store()) as idle,
        running_server(bench.file, "--events", bench.new_store()) as live,
    ):
        call(live.link(), "/events", bench.events(BATCH))  # from its first event on, it ranks by recent activity too
        cases = [(plain, 0), (idle, 0), (live, 0), (live, 20), (live, 1)]
        rates, events = np.array([[measured(*case) for case in cases] for _ in range(ROUNDS)]).T

    def ratio(case: int, base: int) -> str:
        return f"{np.median(rates[case] / rates[base]):.2f}"

    def while_arriving(case: int) -> str:
        return f"{ratio(case, 2)} at {np.median(events[case]):.0f} events a second"

    return {
        "lists a second with no store": f"{np.median(rates[0]):,.0f}",
        "lists a second while they are recorded, against that": ratio(1, 0),
        "the same once events have come, so that lists read recent activity too": ratio(2, 0),
        "lists a second while events arrive in batches of 20, against the row above": while_arriving(3),
        "the same with one event in each request": while_arriving(4),
    }


def delay(bench: Bench) -> dict[str, str]:
    """From the 200 for a new user's event until both workers give them a list of their own, under both loads."""
    with running_server(bench.file, "--events", bench.new_store(), "--workers", 2) as server:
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
    label = f"from the 200 to a changed list on both of two workers: the median, and the longest of {PROBES}"
    return {label: f"{np.median(delays):.2f} s, {max(delays):.2f} s"}


def replay(bench: Bench) -> dict[str, str]:
    with EventStore(bench.new_store(), create=True) as store:
        for _ in range(20):
            store.append([Event(event_id=each.pop("id"), **each) for each in bench.events(10_000)])
        count, seconds = cpu_timed(lambda: bench.follower(store).view.position)
    return {f"the processor time in which a new worker replays {count:,} events": f"{seconds:.1f} s"}


def kills(bench: Bench) -> dict[str, str]:
    """Two servers share the store. Clients send each batch again until it is acknowledged, and then never."""
    location, acknowledged = bench.new_store(), list[str]()
    with ExitStack() as stack:
        servers = [
            stack.enter_context(running_server(bench.file, "--events", location, "--workers", n)) for n in (2, 1)
        ]

        def send() -> None:
            batch = bench.events(5)
            while True:
                with suppress(OSError, HTTPException), closing(random.choice(servers).link()) as link:
                    call(link, "/events", batch)
                    acknowledged.extend(each["id"] for each in batch)
                    return
                time.sleep(0.05)

        def kill_worker() -> None:
            servers[1].process.children()[0].kill()
            ask(servers[1].link(), "/recommend", bench.users[0])  # which waits at the port for the next worker

        def kill_server() -> None:
            for each in (*servers[1].process.children(), servers[1].process):
                each.kill()
            servers[1] = stack.enter_context(running_server(bench.file, "--events", location))

        def kill_database() -> None:
            bench.postgresql.kill()
            bench.postgresql.start()

        victims = [kill_worker, kill_server, *[kill_database] * bool(bench.postgresql)]
        with repeating(send, EVENTS_A_SECOND / 5, threads=4):
            for kill in victims * KILLS:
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
    lost, doubled = len(set(acknowledged) - set(stored)), len(stored) - len(set(stored))
    label = f"events acknowledged, while a worker, a server and any database server are each killed {KILLS} times"
    return {
        label: f"{len(acknowledged):,}",
        "those lost, those doubled, and those in a new worker's histories": f"{lost}, {doubled}, {learned:,}",
        f"of the three workers' {3 * len(expected)} lists, those that differ from a new worker's": str(wrong),
    }


def _column(model: Path, programs: Path | None) -> dict[str, str]:
    """All figures for SQLite or, given the folder of its programs, for a PostgreSQL server that is started here."""
    # A server that is killed leaves its temporary folder behind.
    with scratch() as folder, environment({"TMPDIR": str(folder)}), ExitStack() as stack:
        database = None
        if programs:
            sys.path.append(str(Path(__file__).parents[1] / "tests"))
            from postgres import PostgreSql

            database = PostgreSql(programs, folder)
            database.start()
            stack.callback(database.stop)
        bench = Bench(model, folder, database)
        return writes(bench) | lists(bench) | delay(bench) | replay(bench) | kills(bench)


def live_server(data: Path) -> None:
    """`osdl serve --events` with a model of Online Retail, on SQLite and on PostgreSQL. It needs `wrk`.

    The events that are sent pair the model's users and items at random. The clients and the database share the machine
    with the servers. Each rate and ratio is the median of seven rounds.
    """
    check_wrk()
    stores: dict[str, Path | None] = {"SQLite": None}
    if find_spec("psycopg2") and (found := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))):
        stores["PostgreSQL"] = found[-1].parent
    else:
        print("PostgreSQL is left out, as it needs its server in /usr/lib/postgresql, and psycopg2.", flush=True)
    with scratch() as folder:
        osdl.fit(retail(data)).save(model := folder / "model.npz")
        print_columns("measure", {name: _column(model, programs) for name, programs in stores.items()})
