"""Dynamic batching: requests that arrive together are ranked in one call, which costs little more than one alone."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from osdl.core.checks import collected_warnings, warn
from osdl.serving.served import ServedModel, UserList

Result = TypeVar("Result")
# Longer lists, or more users, are work enough for a call of their own.
_MOST_USERS, _LONGEST_LIST = 32, 100
# Work that is expected to take less is done in the event loop, as handing it to a thread would slow it by much.
_BRIEF_SECONDS, _LONG_HISTORY = 0.05, 20_000
# Enough that a long request does not hold up the short ones behind it.
_THREADS = 4


@dataclass(frozen=True)
class _Queued:
    served: ServedModel
    users: list[str]
    n: int
    answer: asyncio.Future[tuple[list[UserList], list[str]]]  # the lists, and the warnings about them


class Batcher:
    """Runs the model's work. No request waits for others: those that arrive during one batch make the next."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="request")
        self._waiting: list[_Queued] = []
        self._draining: asyncio.Task[None] | None = None
        self._seconds_a_user = math.inf

    async def in_thread(self, function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        """Call a function in the thread pool, in the caller's context, so that warnings reach its request."""
        call = partial(copy_context().run, function, *arguments, **keywords)
        return await asyncio.get_running_loop().run_in_executor(self._threads, call)

    async def lists(self, served: ServedModel, users: list[str], n: int) -> list[UserList]:
        """The lists of distinct users, from their stored histories and with no options."""
        if len(users) > _MOST_USERS or n > _LONGEST_LIST:
            return await self.in_thread(served.lists, users, n)
        self._waiting.append(queued := _Queued(served, users, n, asyncio.get_running_loop().create_future()))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        lists, warnings = await queued.answer
        for message in warnings:
            warn(message)
        return lists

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

    def _is_brief(self, served: ServedModel, users: list[str]) -> bool:
        """Whether the batch may run in the event loop, by the last one's time. A very long history rules that out."""
        return self._seconds_a_user * len(users) < _BRIEF_SECONDS and served.history_length(users) < _LONG_HISTORY

    async def _answer(self, batch: list[_Queued]) -> None:
        users = list(dict.fromkeys(user for each in batch for user in each.users))

        def ranked() -> list[tuple[list[UserList], list[str]]]:
            began, served, n = time.thread_time(), batch[0].served, batch[0].n
            with collected_warnings() as warnings:
                by_user = dict(zip(users, served.lists(users, n), strict=True))
            self._seconds_a_user = (time.thread_time() - began) / len(users)
            # The batch's warnings may name the users of other clients, so each request gets its own.
            own = [_warnings_of(each) if warnings and each.users != users else warnings for each in batch]
            return [([by_user[user] for user in each.users], told) for each, told in zip(batch, own, strict=True)]

        try:
            answers = ranked() if self._is_brief(batch[0].served, users) else await self.in_thread(ranked)
        except Exception as error:
            for each in batch:
                if not each.answer.cancelled():
                    each.answer.set_exception(error)
            return
        for each, answer in zip(batch, answers, strict=True):
            if not each.answer.cancelled():
                each.answer.set_result(answer)


def _warnings_of(queued: _Queued) -> list[str]:
    with collected_warnings() as warnings:
        queued.served.warn_of(queued.users, queued.n)
    return warnings
