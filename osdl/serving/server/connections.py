"""uvicorn's fast HTTP protocol, with a limit on headers, and with a burst of connections spread over the workers."""

import time
from typing import Any, ClassVar

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_MOST_HEAD_BYTES = 2**16
_BURST_SECONDS, _PAUSE_SECONDS = 0.002, 0.001


class Connection(HttpToolsProtocol):
    """httptools would gather a request's headers without end, and before any token is checked."""

    _head_bytes = 0  # since the parser last passed something on

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("The address and the headers are too long. Send long lists in a POST's body.")

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)


class SharingConnection(Connection):
    """A client opens its pool of connections at once, and the first worker to wake would take them all."""

    _last_made: ClassVar[float] = 0.0

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        if time.monotonic() - SharingConnection._last_made < _BURST_SECONDS:
            time.sleep(_PAUSE_SECONDS)
        SharingConnection._last_made = time.monotonic()
