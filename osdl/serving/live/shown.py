"""Recording the lists that were shown. A request only adds to a buffer, which a thread writes out."""

import logging
import threading
from collections.abc import Callable

from osdl.core.errors import OsdlError
from osdl.event_store.records import ShownList, is_storable
from osdl.event_store.store import EventStore

_log = logging.getLogger(__name__)
_FLUSH_SECONDS = 0.5
# While the store cannot be written to, the buffer holds lists with up to so many items in all.
_MOST_ITEMS = 1_000_000
_MOST_IN_A_COMMIT = 2000


class ListLog:
    """A write buffer for shown lists. `count` is told how many were "recorded" or "dropped"."""

    def __init__(self, store: EventStore, count: Callable[[str, int], None]) -> None:
        self._store, self._count = store, count
        self._buffer: list[ShownList] = []
        self._size = 0
        self._changing, self._flushing, self._is_closed = threading.Lock(), threading.Lock(), threading.Event()
        self._has_failed = False
        threading.Thread(target=self._keep_flushing, name="list log", daemon=True).start()

    def add(self, shown: ShownList) -> None:
        if self._size > _MOST_ITEMS or not (is_storable(shown.user or "") and is_storable(shown.session or "")):
            self._count("dropped", 1)
            return
        with self._changing:
            self._buffer.append(shown)
            self._size += len(shown.items) + 1

    def flush(self) -> None:
        """Write what the buffer holds now. What cannot be written stays there."""
        with self._flushing:
            for _ in range(0, len(self._buffer), _MOST_IN_A_COMMIT):
                part = self._buffer[:_MOST_IN_A_COMMIT]
                try:
                    self._store.add_lists(part)
                except OsdlError as error:
                    if not self._has_failed:
                        _log.warning("Lists cannot be recorded for now, and wait in memory. %s", error)
                    self._has_failed = True
                    return
                with self._changing:
                    del self._buffer[: len(part)]
                    self._size -= sum(len(each.items) + 1 for each in part)
                self._count("recorded", len(part))
                self._has_failed = False

    def close(self) -> None:
        self._is_closed.set()
        self.flush()

    def _keep_flushing(self) -> None:
        while not self._is_closed.wait(_FLUSH_SECONDS):
            self.flush()
