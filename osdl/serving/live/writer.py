"""Writing to the event store from the event loop, which never waits for the disk."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from osdl.event_store.database import WAIT_SECONDS, StoreUnavailableError
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore

Result = TypeVar("Result")
_MOST_IN_A_COMMIT = 10_000
_ANSWER_SECONDS = 3 * WAIT_SECONDS


class Writer:
    """Group commit: events that arrive during one commit share the next, since a commit costs more than many rows."""

    def __init__(self, store: EventStore) -> None:
        self.store = store
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="writer")
        self._waiting: list[tuple[list[Event], asyncio.Future[list[bool]]]] = []
        self._draining: asyncio.Task[None] | None = None

    async def run(self, write: Callable[..., Result], *arguments: Any) -> Result:
        """Call one of the store's methods that write."""
        return await self._in_time(asyncio.get_running_loop().run_in_executor(self._thread, write, *arguments))

    async def append(self, events: list[Event]) -> list[bool]:
        """As `EventStore.append`."""
        self._waiting.append((events, answer := asyncio.get_running_loop().create_future()))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return await self._in_time(answer)

    async def _in_time(self, answer: asyncio.Future[Result]) -> Result:
        try:
            return await asyncio.wait_for(answer, _ANSWER_SECONDS)
        except TimeoutError:
            raise StoreUnavailableError(
                f"The event store {self.store.name} has not answered for {_ANSWER_SECONDS} seconds."
            ) from None

    async def _drain(self) -> None:
        while self._waiting:
            batch, events = [], list[Event]()
            while self._waiting and len(events) < _MOST_IN_A_COMMIT:
                own, answer = self._waiting.pop(0)
                if not answer.done():  # or its client has been told to send it again
                    batch.append((len(own), answer))
                    events += own
            try:
                are_new = iter(await self.run(self.store.append, events))
            except Exception as error:
                for _, answer in batch:
                    if not answer.done():
                        answer.set_exception(error)
                continue
            for count, answer in batch:
                own_are_new = list(islice(are_new, count))
                if not answer.done():
                    answer.set_result(own_are_new)
