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
from collections.abc import Awaitable, Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError
from osdl.core.system.files import locked_folder
from osdl.event_store.records import CHALLENGER, CONTROL
from osdl.serving.addresses import bound_sockets, listen, url_of
from osdl.serving.limits import DEFAULT_SHARE, FINISHING_SECONDS, Limits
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
    source: Source,
    host: str,
    port: int,
    workers: int,
    follow: float | None,
    limits: Limits,
    say: Callable[[str], None],
    *,
    events: str | None = None,
    challenger: Source | None = None,
    share: float | None = None,
) -> None:
    """Serve until SIGTERM, SIGHUP or Ctrl-C. If a download is then under way, this ends the process too."""
    whole_number("--workers", workers, 1)
    if follow is not None:
        number("--follow", follow, above=0)
    if events == "":
        raise OsdlError("--events is empty. Give a file's path, or a postgresql:// URL.")
    arms = [_Arm(CONTROL, source)]
    if challenger:
        arms.append(_Arm(CHALLENGER, challenger))
        share = number("--share", DEFAULT_SHARE if share is None else share, above=0, below=1)
    elif share is not None:
        raise OsdlError("--share is the challenger's share of users. Name that model with --challenger.")
    with (
        bound_sockets(host, port) as sockets,
        tempfile.TemporaryDirectory(prefix="osdl-serve-", ignore_cleanup_errors=True) as folder,
        locked_folder(Path(folder)),  # or systemd would clear its old files away
    ):
        create_files(Path(folder), workers, [each.name for each in arms])
        asyncio.run(Supervisor(arms, share, events, sockets, Path(folder), workers, follow, limits, say).run())
    if any(each.name == _THREAD_NAME for each in threading.enumerate()):
        os._exit(0)  # Python would wait for the download's pool of threads, which nothing can interrupt


def _in_thread(function: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
    """Call a function in a daemon thread. asyncio's own would keep the process from ending while MLflow hangs."""
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()

    def call() -> None:
        try:
            outcome.set_result(function(*arguments))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=call, name=_THREAD_NAME, daemon=True).start()
    return asyncio.wrap_future(outcome)


async def _all_of(commands: Iterable[Awaitable[None]]) -> None:
    """Await all the commands, and only then raise the first fault, so that no worker is left with one pending."""
    for fault in await asyncio.gather(*commands, return_exceptions=True):
        if fault:
            raise fault


@dataclass
class _Arm:
    """One of the server's models: where it comes from, its current version, and why the next cannot be loaded."""

    name: str
    source: Source
    stamp: Hashable = None
    current: Copy = field(init=False)
    last_error: str = ""

    @property
    def role(self) -> str:
        return " as the challenger" * (self.name == CHALLENGER)


@dataclass
class Supervisor:
    arms: list[_Arm]
    share: float | None
    events: str | None = field(repr=False)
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
        for arm in self.arms:
            arm.stamp = await _in_thread(arm.source.stamp)
            arm.current = await self._copy_of(arm, arm.stamp)
        await _all_of(self._prepare(each, is_first=True) for each in self._workers)
        self._count(workers=self.worker_count)
        listen(self.sockets)
        await asyncio.gather(*(each.serve(self.share) for each in self._workers))
        url, control = url_of(self.sockets[0]), self.arms[0].current
        self._say(f"Serving {control.source} at {url}/invocations. Ctrl-C stops it.")
        self._say(f"This is version {control.version}. All routes are described at {url}/docs.")
        if self.events:
            self._say(f"It takes events at {url}/events.")
        if self.share:
            new, unrecorded = self.arms[1].current, " Without --events, no list is recorded." * (not self.events)
            self._say(f"Version {new.version} of {new.source} gets {100 * self.share:g}% of users.{unrecorded}")
        async with asyncio.TaskGroup() as tasks:
            for index in range(self.worker_count):
                tasks.create_task(self._keep_alive(index))
            if self.follow:
                for arm in self.arms:
                    tasks.create_task(self._follow(arm, self.follow))

    async def _prepare(self, worker: WorkerProcess, *, is_first: bool) -> None:
        """Have a worker open the store and load the models. A replacement creates no store, as it would be another."""
        if self.events:
            await worker.open_store(self.events, create=is_first)
        for arm in self.arms:
            await worker.load(arm.name, arm.current)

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
                await self._prepare(self._workers[index], is_first=False)
            except (OsdlError, OSError) as error:
                self._say(f"A worker could not start, and will be tried again. {error}")
                await self._workers[index].stop(0)
                return False
            await self._workers[index].serve(self.share)
        return True

    async def _follow(self, arm: _Arm, seconds: float) -> None:
        """Poll the source, and roll out each new version. One that fails to load is retried with backoff."""
        failed, retry_at, pause = arm.stamp, 0.0, seconds
        while True:
            await asyncio.sleep(seconds)
            try:
                stamp = await self._stamp(arm)
                if stamp != arm.stamp:
                    if stamp == failed and time.monotonic() < retry_at:
                        continue
                    pause = min(2 * pause, _LONGEST_RETRY_PAUSE) if stamp == failed else seconds
                    failed, retry_at = stamp, time.monotonic() + pause
                    await self._change_to(arm, await self._copy_of(arm, stamp))
                    arm.stamp = stamp
            except Exception as error:  # whatever it is, the model that is loaded is still good
                self._report(arm, str(error) if isinstance(error, OsdlError) else f"It failed with: {reason(error)}.")
            else:
                if arm.last_error:
                    arm.last_error = ""
                    self._say(f"{arm.source.name} can be followed again, and version {arm.current.version} is current.")

    async def _stamp(self, arm: _Arm) -> Hashable:
        stamp = _in_thread(arm.source.stamp)
        if not (await asyncio.wait([stamp], timeout=_SLOW_POLL_SECONDS))[0] and not arm.last_error:
            self._report(arm, f"There has been no answer for {_SLOW_POLL_SECONDS} seconds.")
        return await stamp

    def _report(self, arm: _Arm, error: str) -> None:
        """Count a failure to follow the model, and log it unless it is the same as the last."""
        self._count(follow_failures=1)
        error = error.replace(", and run the same command again", "")
        if error != arm.last_error:
            self._say(f"Still serving version {arm.current.version}, as {arm.source.name} cannot be loaded. {error}")
        arm.last_error = error

    async def _copy_of(self, arm: _Arm, stamp: Hashable) -> Copy:
        file = self.folder / f"{uuid.uuid4().hex}.npz"
        try:
            return await _in_thread(arm.source.copy, stamp, file)
        except Exception:
            file.unlink(missing_ok=True)
            raise

    async def _change_to(self, arm: _Arm, new: Copy) -> None:
        """Roll out a version. Either all workers change, at one moment, or none does."""
        old = arm.current
        try:
            if (new.version, new.digest) == (old.version, old.digest):  # a file that was only touched
                return
            async with self._loading:
                if not (workers := [each for each in self._workers if each.is_alive]):
                    raise OsdlError("No worker is running.")
                try:
                    await workers[0].load(arm.name, new)  # alone, so that a model which ends its process ends only one
                    await _all_of(each.load(arm.name, new) for each in workers[1:])
                except OsdlError:
                    await asyncio.gather(*(each.discard() for each in workers if each.is_alive))
                    raise
                await asyncio.gather(*(each.serve(self.share) for each in workers))
                arm.current, arm.last_error = new, ""
            self._count(model_changes=1)
            self._say(
                f"Now serving version {new.version} of {new.source}{arm.role}, in place of version {old.version}."
            )
        finally:
            Path((old if arm.current is new else new).file).unlink(missing_ok=True)
