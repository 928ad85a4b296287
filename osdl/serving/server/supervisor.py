"""The main process of `osdl serve`. It holds the port, keeps the workers alive, and gives them each new version.

It answers no request itself, so nothing that MLflow does can hold one up.
"""

import asyncio
import os
import signal
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError
from osdl.core.system.files import locked_folder
from osdl.serving.addresses import bound_sockets, listen, url_of
from osdl.serving.limits import FINISHING_SECONDS, Limits
from osdl.serving.server.processes import WorkerProcess
from osdl.serving.server.sources import Copy, Source
from osdl.serving.status import Status, create_files
from osdl.tracking.faults import reason

# A source that takes longer to say whether it has changed is reported.
_SLOW_POLL_SECONDS = 10
# What keeps failing is tried less and less often, but at least this often.
_LONGEST_RESTART_PAUSE, _LONGEST_RETRY_PAUSE = 30, 300
_THREAD_NAME = "osdl-follow"


def run_server(
    source: Source, host: str, port: int, workers: int, follow: float | None, limits: Limits, say: Callable[[str], None]
) -> None:
    """Serve until SIGTERM, SIGHUP or Ctrl-C. If a download is then under way, this ends the process too."""
    whole_number("--workers", workers, 1)
    if follow is not None:
        number("--follow", follow, above=0)
    with (
        bound_sockets(host, port) as sockets,
        tempfile.TemporaryDirectory(prefix="osdl-serve-", ignore_cleanup_errors=True) as folder,
        locked_folder(Path(folder)),  # or systemd would clear its old files away
    ):
        create_files(Path(folder), workers)
        asyncio.run(Supervisor(source, sockets, Path(folder), workers, follow, limits, say).run())
    if any(each.name == _THREAD_NAME for each in threading.enumerate()):
        os._exit(0)  # Python would wait for the download's pool of threads, which nothing can interrupt


def _in_thread(function: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
    """Unlike asyncio's own threads, this one does not keep the process from ending while MLflow hangs."""
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()

    def call() -> None:
        try:
            outcome.set_result(function(*arguments))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=call, name=_THREAD_NAME, daemon=True).start()
    return asyncio.wrap_future(outcome)


async def _load(workers: list[WorkerProcess], copy: Copy) -> None:
    """Every worker has replied before a fault is raised, so that none is left with a command pending."""
    for fault in await asyncio.gather(*(each.load(copy) for each in workers), return_exceptions=True):
        if fault:
            raise fault


@dataclass
class Supervisor:
    source: Source
    sockets: list[socket.socket]
    folder: Path
    worker_count: int
    follow: float | None
    limits: Limits
    log: Callable[[str], None]
    _workers: list[WorkerProcess] = field(default_factory=list)
    _status: Status = field(default_factory=Status)
    # Held while workers load, so that one which starts during a change cannot be left with the old version.
    _loading: asyncio.Lock = field(default_factory=asyncio.Lock)
    _current: Copy = field(init=False)
    _last_error: str = ""

    async def run(self) -> None:
        serving = asyncio.create_task(self._serve())
        is_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for each in (signal.SIGTERM, signal.SIGINT, *([] if is_nohup else [signal.SIGHUP])):
            asyncio.get_running_loop().add_signal_handler(each, serving.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await serving
        finally:
            for listener in self.sockets:
                listener.close()
            await asyncio.gather(*(each.stop(FINISHING_SECONDS + 5) for each in self._workers))

    async def _serve(self) -> None:
        for index in range(self.worker_count):  # they import while the model is fetched
            self._workers.append(await self._new_worker(index))
        stamp = await _in_thread(self.source.stamp)
        self._current = await self._copy_of(stamp)
        await _load(self._workers, self._current)
        self._count(workers=self.worker_count)
        listen(self.sockets)
        await asyncio.gather(*(each.serve() for each in self._workers))
        url, version = url_of(self.sockets[0]), self._current.version
        self._say(f"Serving {self.source.name} at {url}/invocations. Ctrl-C stops it.")
        self._say(f"This is version {version}. All routes are described at {url}/docs.")
        async with asyncio.TaskGroup() as tasks:
            for index in range(self.worker_count):
                tasks.create_task(self._keep_alive(index))
            if self.follow:
                tasks.create_task(self._follow(stamp, self.follow))

    async def _new_worker(self, index: int) -> WorkerProcess:
        return await WorkerProcess.start(self.sockets, self.folder, self.limits, self.worker_count, index)

    def _say(self, message: str) -> None:
        with suppress(OSError):  # the log's disk may be full, or its terminal gone
            self.log(message)

    def _count(self, **changes: int) -> None:
        vars(self._status).update({name: getattr(self._status, name) + change for name, change in changes.items()})
        with suppress(OSError):  # a failing disk must not stop the server
            self._status.write(self.folder)

    async def _keep_alive(self, index: int) -> None:
        """Replace a worker whenever it ends. New connections wait at the port meanwhile, or go to the others."""
        while True:
            process = self._workers[index].process
            code = await process.wait()
            self._count(workers=-1)
            how = f"was ended by signal {-code}" if code < 0 else f"ended with status {code}"
            self._say(f"The worker with process id {process.pid} {how}. Starting another.")
            pause = 1
            while not await self._is_replaced(index):
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_RESTART_PAUSE)
            self._count(workers=1, worker_restarts=1)

    async def _is_replaced(self, index: int) -> bool:
        async with self._loading:
            try:
                self._workers[index] = await self._new_worker(index)
                await self._workers[index].load(self._current)
            except (OsdlError, OSError) as error:
                self._say(f"A worker could not start, and will be tried again. {error}")
                await self._workers[index].stop(0)
                return False
            await self._workers[index].serve()
        return True

    async def _follow(self, served: Hashable, seconds: float) -> None:
        """Poll the source, and roll out each new version. One that fails to load is retried with backoff."""
        failed, retry_at, pause = served, 0.0, seconds
        while True:
            await asyncio.sleep(seconds)
            try:
                stamp = await self._stamp()
                if stamp != served:
                    if stamp == failed and time.monotonic() < retry_at:
                        continue
                    pause = min(2 * pause, _LONGEST_RETRY_PAUSE) if stamp == failed else seconds
                    failed, retry_at = stamp, time.monotonic() + pause
                    await self._change_to(await self._copy_of(stamp))
                    served = stamp
            except Exception as error:  # whatever it is, the model that is loaded is still good
                self._report(str(error) if isinstance(error, OsdlError) else f"It failed with: {reason(error)}.")
            else:
                if self._last_error:
                    self._last_error = ""
                    self._say(
                        f"{self.source.name} can be followed again, and version {self._current.version} is current."
                    )

    async def _stamp(self) -> Hashable:
        stamp = _in_thread(self.source.stamp)
        if not (await asyncio.wait([stamp], timeout=_SLOW_POLL_SECONDS))[0] and not self._last_error:
            self._report(f"There has been no answer for {_SLOW_POLL_SECONDS} seconds.")
        return await stamp

    def _report(self, error: str) -> None:
        """Count a failure to follow the model, and log it unless it is the same as the last."""
        self._count(follow_failures=1)
        error = error.replace(", and run the same command again", "")
        if error != self._last_error:
            self._say(f"Still serving version {self._current.version}, as {self.source.name} cannot be loaded. {error}")
        self._last_error = error

    async def _copy_of(self, stamp: Hashable) -> Copy:
        file = self.folder / f"{uuid.uuid4().hex}.npz"
        try:
            return await _in_thread(self.source.copy, stamp, file)
        except Exception:
            file.unlink(missing_ok=True)
            raise

    async def _change_to(self, new: Copy) -> None:
        """Roll out a version. Either all workers change, at one moment, or none does."""
        old = self._current
        try:
            if (new.version, new.digest) == (old.version, old.digest):  # a file that was only touched
                return
            async with self._loading:
                if not (workers := [each for each in self._workers if each.is_alive]):
                    raise OsdlError("No worker is running.")
                try:
                    await _load(workers[:1], new)  # alone, so that a model which ends its process ends only one
                    await _load(workers[1:], new)
                except OsdlError:
                    await asyncio.gather(*(each.discard() for each in workers if each.is_alive))
                    raise
                await asyncio.gather(*(each.serve() for each in workers))
                self._current, self._last_error = new, ""
            self._count(model_changes=1)
            self._say(f"Now serving version {new.version} of {new.source}, in place of version {old.version}.")
        finally:
            Path((old if self._current is new else new).file).unlink(missing_ok=True)
