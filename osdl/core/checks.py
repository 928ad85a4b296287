"""Checks of arguments at the public edge, and warnings about them."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

from osdl.core.errors import OsdlError, suggest

_MOST_COLLECTED = 20
_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


def _is_number(value: Any) -> bool:
    """Finite, and within what a float can hold."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) < sys.float_info.max)


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    if not _is_number(value) or value != int(value) or value < low or (high is not None and value > high):
        allowed = f"of {low} or more" if high is None else f"from {low} to {high:,}"
        raise OsdlError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def number(
    name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf, below: float = math.inf
) -> float:
    if not _is_number(value) or not (above < value < below and value >= at_least):
        limits = {"above": above, "of at least": at_least, "below": below}
        allowed = " and".join(f" {word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise OsdlError(f"{name} must be a finite number{allowed}, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of `choices`, in any letter case. None stands for "none"."""
    for option in choices:
        if str(value).strip().lower() == option.lower():
            return option
    raise OsdlError(f"{name} cannot be {value!r:.200}. {suggest(str(value)[:200], choices)}")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the line which called osdl, however deep in osdl it arises."""
    if (collected := _collected.get()) is not None:
        if len(collected) < _MOST_COLLECTED and message not in collected:
            collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("osdl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within the block, `warn` adds its first distinct messages to this list, and shows none.

    It holds for this thread or asyncio task alone, and for whatever runs in a copy of its context.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
