"""uvicorn's fast HTTP protocol, with what a server that faces clients needs besides: limits, timeouts and fairness."""

import asyncio
import logging
import resource
import time
from typing import Any, ClassVar

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from osdl.serving.limits import Limits

_log = logging.getLogger(__name__)
_MOST_HEAD_BYTES = 2**16
_MOST_PIPELINED = 10_000
_SPARE_FILES = 64  # descriptors that connections may not take
_LOG_SECONDS = 60
_BURST_SECONDS, _PAUSE_SECONDS = 0.002, 0.001


class Connection(HttpToolsProtocol):
    """One client's connection.

    uvicorn would gather headers without end, before any token is checked. Its only timeout starts after a reply, and
    any byte cancels it.
    """

    # Those of this worker. The one that has waited longest for its client comes first.
    _open: ClassVar[dict["Connection", asyncio.TimerHandle]] = {}
    _logged_at: ClassVar[float] = -_LOG_SECONDS
    _last_made: ClassVar[float] = 0.0
    _head_bytes = 0  # since the parser last passed something on
    _running: Any = None  # the request that the app was last given

    def __init__(self, limits: Limits, workers: int, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._limits, self._workers = limits, workers

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._make_room()
        self._wait(self._limits.header_timeout)
        # A client opens its pool of connections at once, and the first worker to wake would take them all.
        if self._workers > 1 and time.monotonic() - Connection._last_made < _BURST_SECONDS:
            time.sleep(_PAUSE_SECONDS)
        Connection._last_made = time.monotonic()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        if self._running:  # of pipelined requests, uvicorn tells only the last, and the first then fails to write
            self._running.disconnected = True
        super().connection_lost(exc)

    def _start_asgi_task(self, cycle: Any, app: Any) -> None:
        self._running = cycle
        super()._start_asgi_task(cycle, app)

    def data_received(self, data: bytes) -> None:
        if len(self.pipeline) > _MOST_PIPELINED:  # uvicorn reads on after each reply, however many requests wait
            self._abort()
            return
        self._unset_keepalive_if_required()
        self._head_bytes += len(data)
        try:
            self._parse(memoryview(data))
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.send_400_response("Invalid HTTP request received.")
        if self._head_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("The address and the headers are too long. Send long lists in a POST's body.")

    def _parse(self, data: memoryview) -> None:
        """Decline any offer of another protocol, such as the `Upgrade: h2c` of Java's client.

        httptools skips the body of such a request, so its head is parsed again without the offer.
        """
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                data = data[upgrade.args[0] :]
            version = self.parser.get_http_version().encode()
            lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
            lines += [b"%s: %s" % (name, value) for name, value in self.headers if name != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's own
            self.parser.feed_data(b"\r\n".join([*lines, b"", b""]))  # CONNECT raises again, and so gets a 400

    def on_message_begin(self) -> None:
        super().on_message_begin()
        if self.cycle:
            self._wait(self._limits.header_timeout)

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if self in self._open:
            self._wait(self._limits.keep_alive)

    @property
    def _is_being_answered(self) -> bool:
        """Whether it is the server's turn. The app has its own timeout for a body."""
        return bool(self.cycle and not self.cycle.response_complete and not self.transport.get_write_buffer_size())

    def _wait(self, seconds: float) -> None:
        """Close the connection after that long, unless it is then being answered or its client is still reading."""
        self._stop_waiting()
        self._open[self] = self.loop.call_later(seconds, self._time_out, self.transport.get_write_buffer_size())

    def _stop_waiting(self) -> None:
        if timer := self._open.pop(self, None):
            timer.cancel()

    def _time_out(self, unsent_before: int) -> None:
        if self._is_being_answered or 0 < self.transport.get_write_buffer_size() < unsent_before:
            self._wait(self._limits.keep_alive)
        else:
            self._abort()

    def _abort(self) -> None:
        """`close` would wait for the client to read what is unsent."""
        self._stop_waiting()
        self.transport.abort()

    def _make_room(self) -> None:
        """Close the longest idle connection if file descriptors run short, so that the health check still gets one."""
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if files == resource.RLIM_INFINITY or len(self._open) < files - _SPARE_FILES:
            return
        if time.monotonic() - Connection._logged_at > _LOG_SECONDS:
            Connection._logged_at = time.monotonic()
            _log.warning(
                "A worker has %d connections, and closes the longest idle to take more. Raise `ulimit -n`, which is "
                "%d, if so many are expected.",
                len(self._open),
                files,
            )
        if idle := next((each for each in self._open if not each._is_being_answered), None):
            idle._abort()
