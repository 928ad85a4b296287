"""Which events and features a model can take. Routes refuse the others, and followers skip them."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from osdl.core.errors import OsdlError
from osdl.event_store.frames import frame_of
from osdl.event_store.records import Event
from osdl.model.state import State
from osdl.model.updates.live import check_live_events

Row = TypeVar("Row")
_ORDINARY_WEIGHT, _MOST_REMEMBERED, _MOST_FAILURES = 1e6, 10_000, 1000


def failures(attempt: Callable[[Sequence[Row]], Any], rows: Sequence[Row]) -> Iterator[tuple[Row, Exception]]:
    """Call `attempt` on the rows in order, halving each part that fails, and yield the rows that fail alone.

    After many failures the parts are no longer halved, so that a log full of bad rows is soon passed.
    """
    parts, count = [rows] if rows else [], 0
    while parts:
        part = parts.pop()
        try:
            attempt(part)
        except MemoryError:  # which says nothing of the rows
            raise
        except Exception as error:
            count += 1
            if len(part) == 1 or count > _MOST_FAILURES:
                yield from ((row, error) for row in part)
            else:
                parts += [part[len(part) // 2 :], part[: len(part) // 2]]


def cause_of(error: Exception) -> str:
    """The message, without the number that the model gave a row which it was shown alone."""
    if not isinstance(error, OsdlError):
        return f"{error!r:.300}."
    return re.sub(r"^(Row \d+ of the batch|the batch) has", "It has", str(error)).removeprefix("Row 0 of the batch: ")


class Admission:
    """Judges events by a model as it was loaded, so that every worker agrees whatever it has applied since.

    Only an event's kind, rating and weight matter. Few of those differ, so each is tried once.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._taken: set[tuple[Any, ...]] = set()

    def faults(self, events: Sequence[Event]) -> dict[int, str]:
        """For the index of each event that the model cannot take, the cause."""
        keys = list(map(_key, events))
        if not (untried := {key: each for key, each in zip(keys, events, strict=True) if key not in self._taken}):
            return {}
        found = failures(lambda part: check_live_events(self._state, frame_of(part)), list(untried.values()))
        causes = {_key(event): cause_of(error) for event, error in found}
        if len(self._taken) < _MOST_REMEMBERED:
            self._taken |= untried.keys() - causes.keys()
        return {index: causes[key] for index, key in enumerate(keys) if key in causes}


def _key(event: Event) -> tuple[Any, ...]:
    return event.event, event.rating, max(abs(event.weight or 0), _ORDINARY_WEIGHT)
