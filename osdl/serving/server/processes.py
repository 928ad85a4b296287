"""The supervisor's handle on a worker process. Commands and replies are lines of JSON on its standard streams."""

import asyncio
import json
import os
import socket
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from osdl.core.errors import OsdlError
from osdl.core.system.threads import thread_count
from osdl.serving.limits import Limits
from osdl.serving.server.sources import Copy

# Long enough to compile the kernels and read a large model. A worker that takes longer is stuck.
_REPLY_SECONDS = 600
# Ctrl-C and a hang-up reach every process of the terminal. It is the supervisor that ends the workers.
_START = (
    "import json, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "signal.signal(signal.SIGHUP, signal.SIG_IGN); settings = json.loads(sys.argv[1]); "
    "sys.path[:] = settings.pop('path'); from osdl.serving.server.worker import main; main(**settings)"
)


class WorkerProcess:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process

    @classmethod
    async def start(cls, sockets: list[socket.socket], folder: Path, limits: Limits, workers: int, index: int) -> Self:
        descriptors = [each.fileno() for each in sockets]
        settings = {"path": sys.path, "sockets": descriptors, "folder": str(folder), "limits": asdict(limits)}
        # The matrices of a request are small, and BLAS's idle threads would spin on the other workers' cores.
        variables = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
        variables |= {"OSDL_NUM_THREADS": str(max(thread_count() // workers, 1)), **os.environ}
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-c", _START, json.dumps(settings | {"workers": workers, "index": index})),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            pass_fds=descriptors,
            env=variables | {"PROMETHEUS_MULTIPROC_DIR": str(folder)},
        )
        return cls(process)

    @property
    def is_alive(self) -> bool:
        return self.process.returncode is None

    async def open_store(self, location: str, *, create: bool) -> None:
        """Open the event store. Its location may hold a password, so it is not among the process's arguments."""
        await self._run("opened the event store", command="open_store", location=location, create=create)

    async def load(self, arm: str, copy: Copy) -> None:
        """Returns once the worker has loaded and warmed up the model, and has replayed any event store into it.

        The old one answers until `serve`.
        """
        await self._run(f"loaded {copy.source}", command="load", arm=arm, copy=asdict(copy))

    async def _run(self, action: str, **message: Any) -> None:
        if (reply := await self._send(**message)) is None:
            raise OsdlError(f"A worker ended while it {action}. Check that there is enough memory.")
        if reply["error"]:
            raise OsdlError(reply["error"])

    async def serve(self, share: float | None) -> None:
        await self._send(command="serve", share=share)

    async def discard(self) -> None:
        await self._send(command="discard")

    async def _send(self, **message: Any) -> dict[str, Any] | None:
        """Send a command and return its reply, or None if the worker has ended."""
        assert self.process.stdin and self.process.stdout
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(_REPLY_SECONDS):
                self.process.stdin.write(json.dumps(message).encode() + b"\n")
                if line := await self.process.stdout.readline():
                    return json.loads(line)
        await self.stop(0)
        return None

    async def stop(self, seconds: float) -> None:
        """Send SIGTERM, and kill the worker if it has not ended after that long."""
        with suppress(ProcessLookupError):
            self.process.terminate()
            try:
                await asyncio.wait_for(self.process.wait(), seconds)
            except TimeoutError:
                self.process.kill()
        await self.process.wait()
