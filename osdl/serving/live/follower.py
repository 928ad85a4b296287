"""Keeping one version of a model up to date with the event store, in a thread."""

import logging
import threading
import time
from collections.abc import Callable

from osdl.core.errors import OsdlError
from osdl.event_store.store import EventStore
from osdl.serving.limits import Limits
from osdl.serving.live.admission import Admission
from osdl.serving.live.replica import Replica, View
from osdl.serving.served import ServedModel
from osdl.serving.status import Progress

_log = logging.getLogger(__name__)
# Between two looks at the store, in seconds. Small batches cost more for each event, so a busy follower waits longer.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 0.4
# A pause is this many times as long as the work before it, which leaves most of the time to requests.
_PAUSE_FACTOR, _REBUILD_PAUSE_FACTOR = 20, 4


class Follower:
    """Keeps a `Replica` up to date. It replays the log when it is made, and polls the store from `start` until `stop`.

    After an erasure or a pruning, a worker that starts afresh would not see what this one has applied. So a new
    replica is then built, while the old one goes on answering and following.

    Attributes:
        report: is given the progress after each look at the store.
        is_outdated: whether a new replica is wanted.
    """

    def __init__(self, loaded: ServedModel, store: EventStore, limits: Limits) -> None:
        self._loaded, self._store, self._limits = loaded, store, limits
        self.admission = Admission(loaded.state)
        self.report: Callable[[Progress], None] = lambda progress: None
        self._current_at, self._head = time.time(), store.head()
        if (learned := loaded.state.schema.position_in(store.id)) < self._head.pruned_position:
            _log.warning(
                "Version %s has learned the event store up to position %s, and events up to %s were pruned. Unless it "
                "was fitted on them from another source, it lacks them.",
                *(loaded.version, learned, self._head.pruned_position),
            )
        self._replica = Replica(loaded, store, self._head, limits)
        self.is_outdated = False
        self._advancing = threading.Lock()
        self._is_stopped = threading.Event()
        self._last_fault = ""

    @property
    def view(self) -> View:
        return self._replica.view

    @property
    def progress(self) -> Progress:
        view = self.view
        return Progress(view.position, self._head.position, self._current_at, self._replica.skipped, len(view.sessions))

    def start(self) -> None:
        for work in (self._follow, self._rebuild_when_outdated):
            threading.Thread(target=work, name="follower", daemon=True).start()

    def stop(self) -> None:
        self._is_stopped.set()

    def catch_up(self) -> None:
        """Apply all that the store holds now. If that fails, the model stays as it is."""
        with self._advancing:
            try:
                began, self._head = time.time(), self._store.head()
                # A store that was restored from a backup may have lost its end.
                is_shorter = self._head.position < self.view.position
                self.is_outdated |= is_shorter or self._head.revision != self._replica.revision
                self._replica.advance(self._head.position)
            except Exception as error:
                self._log_fault(error)
            else:
                self._current_at = began
                if self._last_fault:
                    self._last_fault = ""
                    _log.warning("Version %s follows the event store again.", self._loaded.version)
            self.report(self.progress)

    def _follow(self) -> None:
        pause = _SHORTEST_PAUSE
        while not self._is_stopped.wait(pause):
            began = time.thread_time()
            self.catch_up()
            pause = min(max(_PAUSE_FACTOR * (time.thread_time() - began), _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def rebuild(self) -> None:
        replica = Replica(self._loaded, self._store, self._store.head(), self._limits)
        replica.advance(self._store.head().position)  # most of what came meanwhile, while the old one still follows
        with self._advancing:
            replica.advance(self._store.head().position)
            self._replica, self.is_outdated = replica, False

    def _rebuild_when_outdated(self) -> None:
        pause = _SHORTEST_PAUSE
        while not self._is_stopped.wait(pause):
            began = time.monotonic()
            try:
                if self.is_outdated and not self._last_fault:
                    self.rebuild()
            except Exception as error:
                self._log_fault(error)
            pause = max(_REBUILD_PAUSE_FACTOR * (time.monotonic() - began), _SHORTEST_PAUSE)

    def _log_fault(self, error: Exception) -> None:
        """Log only the first of a run of faults."""
        if not self._last_fault:
            trace = None if isinstance(error, OsdlError) else error
            _log.warning(
                "Version %s answers without the latest events. %s", self._loaded.version, error, exc_info=trace
            )
        self._last_fault = repr(error)
