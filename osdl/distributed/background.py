"""Doing two slow things at once."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def in_background(task: Callable[[], Result]) -> Future[Result]:
    """Unlike an executor's thread, this one does not keep an interrupted process from ending."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as fault:
            future.set_exception(fault)

    threading.Thread(target=run, name="osdl-background", daemon=True).start()
    return future
