"""A worker process. It answers requests in its main thread, and runs the supervisor's commands in another."""

import ctypes
import fcntl
import gc
import json
import logging
import math
import os
import shutil
import socket
import stat
import sys
import threading
import time
import warnings
import weakref
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn, TextIO

import uvicorn

from osdl.core.errors import OsdlError
from osdl.core.system.threads import single_threaded_blas
from osdl.event_store.store import EventStore
from osdl.model.estimator import OSDL
from osdl.model.state import State
from osdl.model.storage import read_state
from osdl.serving.addresses import BACKLOG, bearer_token
from osdl.serving.app import Service
from osdl.serving.arms import Arms, Model
from osdl.serving.limits import FINISHING_SECONDS, Limits
from osdl.serving.live.follower import Follower
from osdl.serving.metrics import count_in_files_of
from osdl.serving.served import ServedModel
from osdl.serving.server.sources import Copy
from osdl.serving.status import Progress


def main(sockets: list[int], folder: str, limits: dict[str, Any], workers: int, index: int) -> NoReturn:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing which is printed can be taken for a reply
    warnings.simplefilter("ignore")  # those about a request are in its reply
    count_in_files_of(index)
    logging.basicConfig(format="%(message)s")
    gc.freeze()  # looking for garbage among the imports' objects would hold requests up
    worker = _Worker(Path(folder), Limits(**limits), workers, index)
    threading.Thread(target=worker.run_commands, args=(sys.stdin, replies), daemon=True).start()
    worker.has_started.wait()
    if worker.server:
        with single_threaded_blas():  # held throughout, as each request would otherwise take it anew
            worker.server.run([socket.socket(fileno=each) for each in sockets])
    if worker.service and worker.service.list_log:
        worker.service.list_log.close()
    os._exit(0)  # without waiting for threads, whose requests nobody awaits any more


class _Worker:
    """Runs the supervisor's commands. The command `name` is the method `_name`, which may raise an OsdlError."""

    def __init__(self, folder: Path, limits: Limits, workers: int, index: int) -> None:
        self._folder, self._limits, self._workers, self._index = folder, limits, workers, index
        self._store: EventStore | None = None
        self._next: dict[str, Model] = {}
        self.service: Service | None = None
        self.server: uvicorn.Server | None = None
        self.has_started = threading.Event()

    def run_commands(self, commands: TextIO, replies: TextIO) -> None:
        try:
            with suppress(BrokenPipeError):
                for line in commands:
                    print(json.dumps({"error": self._run(**json.loads(line))}), file=replies, flush=True)
            shutil.rmtree(self._folder, ignore_errors=True)  # the supervisor was killed
        finally:
            if self.server:
                self.server.should_exit = True
            self.has_started.set()

    def _run(self, command: str, **arguments: Any) -> str | None:
        """Run a command, and return its error message if it failed."""
        try:
            getattr(self, f"_{command}")(**arguments)
        except OsdlError as error:
            return str(error)
        return None

    def _open_store(self, location: str, create: bool) -> None:
        self._store = EventStore(location, create=create)

    def _load(self, arm: str, copy: dict[str, Any]) -> None:
        own = Copy(**copy)
        try:
            model = OSDL.from_state(mapped_state(Path(own.file))).set_params(id_type="text")
            served = ServedModel(model, own.version, own.source).warmed()
            self._next[arm] = self._follower_of(served, self._store) if self._store else served
        except Exception as error:
            name = f"Version {own.number} of {own.source}" if own.number else own.source
            message = str(error) if isinstance(error, OsdlError) else f"{name} cannot answer: {error!r:.300}."
            raise OsdlError(message.replace(own.file, name)) from None

    def _follower_of(self, served: ServedModel, store: EventStore) -> Follower:
        """A follower that is running already, so that it is not behind by the time that all workers have theirs."""
        follower = Follower(served, store, self._limits)
        follower.view.served.warmed()
        follower.start()
        return follower

    def _discard(self) -> None:
        while self._next:
            _release_when_unused(self._next.popitem()[1])

    def _serve(self, share: float | None) -> None:
        models, self._next = self._next, {}
        for arm, model in models.items():
            if isinstance(model, Follower):
                model.report = partial(Progress.write, folder=self._folder, worker_index=self._index, arm=arm)
                model.catch_up()
            if self.service:
                before, self.service.arms.models[arm] = self.service.arms.models[arm], model
                _release_when_unused(before)
        if not self.service:
            self._start(Service(Arms(models, share), self._limits, bearer_token(), self._folder, self._store))

    def _start(self, service: Service) -> None:
        self.service = service
        config = uvicorn.Config(
            service,
            http=_protocol(self._limits, self._workers),
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=BACKLOG,
            timeout_keep_alive=math.ceil(self._limits.keep_alive),
            timeout_graceful_shutdown=FINISHING_SECONDS,
            timeout_lame_duck=1,  # so that requests which were on their way at SIGTERM are answered too
        )
        self.server = uvicorn.Server(config)
        self.has_started.set()


def mapped_state(copy: Path) -> State:
    """The server's copy of a model, memory-mapped. The first worker checks it, and marks it by making it read-only."""
    with copy.open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if copy.stat().st_mode & stat.S_IWUSR:
            state = read_state(copy, mapped=True)
            copy.chmod(stat.S_IRUSR)
            return state
    return read_state(copy, mapped=True, checked=True)


def _protocol(limits: Limits, workers: int) -> Any:
    """`Connection`, or uvicorn's slower h11, with no timeouts, where an install upgraded in place lacks httptools."""
    if not find_spec("httptools"):
        return "h11"
    from osdl.serving.server.connections import Connection

    return partial(Connection, limits, workers)


def _release_when_unused(model: Model) -> None:
    """Once its last request is over, give a model's memory back to the system, which glibc would otherwise keep."""
    if isinstance(model, Follower):
        model.stop()
    alive = weakref.ref(model.view.served if isinstance(model, Follower) else model)

    def release() -> None:
        for _ in range(FINISHING_SECONDS):
            time.sleep(1)
            gc.collect()
            if alive() is None:
                break
        with suppress(AttributeError):  # other C libraries lack it
            ctypes.CDLL(None).malloc_trim(0)

    threading.Thread(target=release, daemon=True).start()
