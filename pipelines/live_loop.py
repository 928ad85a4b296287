"""Run a live site's whole loop on the demo shop: fit, promote, serve, send events, retrain, A/B test and roll back.

    python pipelines/live_loop.py FOLDER

FOLDER must be new. It gets the export, the event store, the workspace and the test's page. In the test, a customer
buys a listed item if the demo shop's log says that they bought it in that session.
"""

import argparse
import http.client
import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import osdl
from osdl.data.demo import demo_items, demo_shop

BEST, PREVIOUS = "models:/shop@best", "models:/shop@previous"
LAUNCH, RETRAINING = "2024-02-15", "2024-04-15"


class Site:
    """What a shop's web application does with the server."""

    def __init__(self, port: int) -> None:
        self.port = port

    def call(self, path: str, body: dict[str, Any]) -> dict[str, Any]:
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request("POST", path, json.dumps(body), {"Content-Type": "application/json"})
        with connection.getresponse() as reply:
            content = json.load(reply)
        connection.close()
        if reply.status != 200:
            sys.exit(f"Error: {content['message']}")
        return content

    def send(self, log: pd.DataFrame) -> int:
        events = json.loads(log.rename(columns={"event_id": "id"}).to_json(orient="records", date_format="iso"))
        batches = (events[first : first + 1000] for first in range(0, len(events), 1000))
        return sum(self.call("/events", {"events": batch})["accepted"] for batch in batches)

    def visit(self, user: str, wanted: set[str]) -> None:
        shown = self.call("/recommend", {"user": user, "n": 5})
        bought = [each["item"] for each in shown["items"] if each["item"] in wanted]
        events = [{"user": user, "item": item, "event": "buy", "list_id": shown["list_id"]} for item in bought]
        self.call("/events", {"events": events})


@contextmanager
def serving(folder: Path, *arguments: str) -> Iterator[Site]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["--events", str(folder / "events.db"), "--workspace", str(folder / "workspace"), "--port", str(port)]
    with subprocess.Popen([sys.executable, "-m", "osdl", "serve", *arguments, *options]) as server:
        try:
            while not is_listening(port):
                if server.poll() is not None:
                    sys.exit(1)  # it has said why
                time.sleep(0.1)
            yield Site(port)
        finally:
            server.terminate()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(folder: Path, users: int) -> None:
    workspace, export, events = folder / "workspace", folder / "export.csv", folder / "events.db"
    log = demo_shop(users=users, days=150).drop(columns=["device", "country"])
    (before := log[log["time"] < LAUNCH]).to_csv(export, index=False)

    model = osdl.fit(before, target="buy", session_column="session", event_id_column="event_id", items=demo_items())
    print(f"1. Fitted and promoted version {osdl.promote(model, 'shop', workspace=workspace)['version']}.")

    with serving(folder, BEST) as site:
        print(f"2. The server took {site.send(log[log['time'].between(LAUNCH, RETRAINING, 'left')]):,} events.")

    result = osdl.retrain("shop", export, events=events, workspace=workspace)
    print(f"3. Retrained, and version {result['version']} is in production. {result['reason']}")
    if not result["promoted"]:
        sys.exit("Error: The old model stayed, so there is no new one to test.")

    with serving(folder, PREVIOUS, "--challenger", BEST, "--share", "0.5") as site:
        orders = log[(log["time"] >= RETRAINING) & (log["event"] == "buy")]
        for (user, _), order in orders.groupby(["user", "session"], sort=False):
            site.visit(user, set(order["item"]))
    test = osdl.experiment(events, target="buy", out=folder, workspace=workspace)
    print(f"4. {test.attrs['summary']}")

    print(f"5. Rolled back to version {osdl.rollback('shop', workspace=workspace)['version']}.")
    print(f"Open {test.attrs['path']}, and see the runs with: osdl ui --workspace {workspace}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--users", type=int, default=1500, help="how many customers the shop has (default: 1500)")
    arguments = parser.parse_args()
    if arguments.folder.exists() and any(arguments.folder.iterdir()):
        sys.exit(f"Error: {arguments.folder} is not empty. Name a new folder.")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    run(arguments.folder, arguments.users)


if __name__ == "__main__":
    try:
        main()
    except osdl.OsdlError as error:
        sys.exit(f"Error: {error}")
