"""Dynamic batching: requests that arrive together are ranked in one call, which costs little more than one alone."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from osdl.serving.served import ServedModel, UserList

Result = TypeVar("Result")
# Longer lists, or more users, are work enough for a call of their own.
_MOST_USERS, _LONGEST_LIST = 32, 100
# Work that is expected to take less is done in the event loop, as handing it to a thread would slow it by much.
_BRIEF_SECONDS = 0.05
# Enough that a long request does not hold up the short ones behind it.
_THREADS = 4


@dataclass(frozen=True)
class _Queued:
    served: ServedModel
    users: list[str]
    n: int
    answer: asyncio.Future[list[UserList]]


class Batcher:
    """Runs the model's work. No request waits for others: those that arrive during one batch make the next."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="request")
        self._waiting: list[_Queued] = []
        self._draining: asyncio.Task[None] | None = None
        self._seconds_a_user = 0.0

    async def in_thread(self, function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(
            self._threads, partial(function, *arguments, **keywords)
        )

    async def lists(self, served: ServedModel, users: list[str], n: int) -> list[UserList]:
        """The lists of distinct users, from their stored histories and with no options."""
        if len(users) > _MOST_USERS or n > _LONGEST_LIST:
            return await self.in_thread(served.lists, users, n)
        self._waiting.append(queued := _Queued(served, users, n, asyncio.get_running_loop().create_future()))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return await queued.answer

    async def _drain(self) -> None:
        while self._waiting:
            while True:  # requests that have been read already are a turn of the loop away
                seen = len(self._waiting)
                await asyncio.sleep(0)
                if not seen < len(self._waiting) < _MOST_USERS:
                    break
            await self._answer(self._next_batch())

    def _next_batch(self) -> list[_Queued]:
        """The request that has waited longest, and the others for the same version and length."""
        first, batch, rest, users = self._waiting[0], [], [], 0
        for each in self._waiting:
            if each.served is first.served and each.n == first.n and users < _MOST_USERS:
                batch.append(each)
                users += len(each.users)
            else:
                rest.append(each)
        self._waiting = rest
        return batch

    async def _answer(self, batch: list[_Queued]) -> None:
        users = list(dict.fromkeys(user for each in batch for user in each.users))

        def ranked() -> dict[str, UserList]:
            began = time.thread_time()
            lists = batch[0].served.lists(users, batch[0].n)
            self._seconds_a_user = (time.thread_time() - began) / len(users)
            return dict(zip(users, lists, strict=True))

        try:
            by_user = ranked() if self._seconds_a_user * len(users) < _BRIEF_SECONDS else await self.in_thread(ranked)
        except Exception as error:
            for each in batch:
                if not each.answer.cancelled():
                    each.answer.set_exception(error)
            return
        for each in batch:
            if not each.answer.cancelled():
                each.answer.set_result([by_user[user] for user in each.users])
