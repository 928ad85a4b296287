"""Servers for the tests: an app in a thread of this process, or `osdl serve` as users run it."""

import os
import re
import socket
import subprocess
import threading
from contextlib import contextmanager

import psutil
import pytest
import requests
import uvicorn
from prometheus_client.parser import text_string_to_metric_families
from sweeps import OSDL, kill_tree, wait_until

from osdl.serving.app import Service, scoring_app


@contextmanager
def in_thread(model_or_service):
    app = model_or_service if isinstance(model_or_service, Service) else scoring_app(model_or_service)
    running = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=running.run, args=([listener],), daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        running.should_exit = True
        thread.join()


class Command:
    """`osdl serve` on any free port. Its temporary files go in `folder`. `under` is a command that runs it."""

    def __init__(self, folder, *arguments, under=(), **variables):
        self.temporary, self._log = folder / "temporary", folder / "serve.log"
        self.temporary.mkdir(exist_ok=True)
        with self._log.open("w") as log:
            environment = os.environ | {"TMPDIR": str(self.temporary)} | variables
            command = [*under, *OSDL, "serve", *map(str, arguments), "--port", "0"]
            self.process = subprocess.Popen(command, stderr=log, env=environment, start_new_session=True)

    def __enter__(self):
        self.wait_for("Ctrl-C stops it")
        self.address = re.search(r"(http://\S+)/invocations", self.log())[1]
        self.port = int(self.address.rpartition(":")[2])
        return self

    def __exit__(self, *_):
        kill_tree(self.process)

    def log(self):
        return self._log.read_text()

    def wait_for(self, phrase, times=1):
        wait_until(lambda: self.log().count(phrase) >= times or self.process.poll() is not None, 90)
        assert phrase in self.log(), self.log()

    def workers(self):
        return psutil.Process(self.process.pid).children()


def rows_of(frame, *dropped):
    """To compare with an answer. A score's last digits may depend on who else was ranked in the same call."""
    rows = frame.drop(columns=list(dropped)).to_dict("records")
    return [
        {name: pytest.approx(x, abs=1e-5) if isinstance(x, float) else x for name, x in row.items()} for row in rows
    ]


def samples_of(address, **options):
    families = text_string_to_metric_families(requests.get(f"{address}/metrics", **options).text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
