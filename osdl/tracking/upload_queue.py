"""Sending results to MLflow from a thread, so that training never waits for it."""

import queue
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from osdl.tracking.client import is_store_fault, reason

RETRY_SECONDS = 2.0
# How long a sweep that has nothing else left to do waits for MLflow to come back.
PATIENCE_SECONDS = 300.0
Result = TypeVar("Result")


def _may_pass(error: Exception, tracking_uri: str) -> bool:
    if tracking_uri.startswith("sqlite"):
        return "database is locked" in str(error)
    return is_store_fault(error)


class UploadQueue:
    """Runs tasks in order, each until it succeeds. A task must be safe to repeat."""

    def __init__(self, tracking_uri: str, say: Callable[[str], None]) -> None:
        self._uri, self._say = tracking_uri, say
        self._tasks: queue.Queue[Callable[[], object] | None] = queue.Queue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="osdl-uploads", daemon=True)
        self._fault: Exception | None = None
        self._outage: Exception | None = None

    def __enter__(self) -> "UploadQueue":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """The task in hand gets a moment to end. The rest are in the journal."""
        self._closing.set()
        self._tasks.put(None)
        self._thread.join(2)

    def send(self, task: Callable[[], object]) -> None:
        self._tasks.put(task)

    def check(self) -> None:
        if self._fault:
            raise self._fault

    def drain(self) -> None:
        last_contact = time.monotonic()
        while self._tasks.unfinished_tasks:
            self.check()
            if not (outage := self._outage):
                last_contact = time.monotonic()
            elif time.monotonic() - last_contact > PATIENCE_SECONDS:
                raise outage
            time.sleep(0.02)

    def call(self, task: Callable[[], Result]) -> Result:
        """Run one more task after those that are waiting, and return its result."""
        results: list[Result] = []
        self.send(lambda: results.append(task()))
        self.drain()
        return results[0]

    def _work(self) -> None:
        while (task := self._tasks.get()) and self._run(task):
            self._tasks.task_done()

    def _run(self, task: Callable[[], object]) -> bool:
        while not self._closing.is_set():
            try:
                task()
            except Exception as error:
                if not _may_pass(error, self._uri):
                    self._fault = error
                    return False
                if not self._outage:
                    self._say(
                        f"MLflow is not answering ({reason(error)}). "
                        "The sweep goes on, and results wait in the workspace."
                    )
                self._outage = error
                self._closing.wait(RETRY_SECONDS)
            else:
                if self._outage:
                    self._say("MLflow is back.")
                self._outage = None
                return True
        return False
