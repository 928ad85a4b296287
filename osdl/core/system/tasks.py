"""The heavy steps of a fit or an ingest, which run on this process's threads unless the caller has chosen Ray."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar

from osdl.core.system.threads import Block, Result, map_blocks


class TaskRunner:
    """It runs tasks on threads. `say` is told of each stage as it begins."""

    is_distributed = False

    def __init__(self, say: Callable[[str], None] = lambda message: None) -> None:
        self.say = say

    def map(self, function: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
        return map_blocks(function, blocks)

    def close(self) -> None:
        """Lets go of whatever it keeps for its tasks."""


_THREADS = TaskRunner()
_runner: ContextVar[TaskRunner] = ContextVar("task_runner", default=_THREADS)


def task_runner() -> TaskRunner:
    return _runner.get()


@contextmanager
def running_tasks(runner: TaskRunner) -> Iterator[None]:
    token = _runner.set(runner)
    try:
        with closing(runner):
            yield
    finally:
        _runner.reset(token)


def map_tasks(function: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """As `map`. The function may run in another process, so it must change nothing but what it returns."""
    return task_runner().map(function, blocks)


def say_stage(stage: str) -> None:
    task_runner().say(f"{stage}.")
