"""Histories as the sequence model reads them: in order of time, and end to end with no padding."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows

# A code is made from a history's latest events, so that its cost does not grow with the history.
WINDOW = 100
# A gap in time is 0 within a basket, and then one more for each doubling. A history's first event has the last.
GAPS = 32
# The kinds of event after the first few share a number. 0 is for no kind, and the last for an event against its item.
KINDS = 12


@dataclass(frozen=True)
class Sequences(Rows):
    """A row of events for each history. `items` are rows of the dictionary.

    Attributes:
        gaps: for each event, the time since the one before, as a number below `GAPS`.
        kinds: its kind, as a number below `KINDS`.
    """

    gaps: np.ndarray
    kinds: np.ndarray

    @classmethod
    def of(cls, log: Histories, known: np.ndarray) -> Self:
        """The log's events of the `known` items, whose indices must be in rising order."""
        rows = known.searchsorted(log.items)
        is_known = known.take(rows, mode="clip") == log.items if len(known) else np.zeros(log.size, bool)
        if not is_known.all():
            log, rows = log.where(is_known), rows[is_known]
        times = np.zeros(log.size) if log.times is None else log.times
        order = np.lexsort((times, log.users()))

        waits = np.maximum(np.diff(times[order], prepend=0), 0)
        gaps = np.minimum(np.ceil(np.log2(1 + waits)), GAPS - 2).astype(np.int64)
        gaps[log.starts[:-1][log.counts > 0]] = GAPS - 1
        kinds = np.zeros(log.size, np.int64) if log.kinds is None else np.minimum(log.kinds + 1, KINDS - 2, dtype=int)
        kinds[log.values < 0] = KINDS - 1
        return cls(log.starts, rows[order], log.values[order], gaps, kinds[order])

    def regrouped(self, starts: np.ndarray, entries: Any) -> Self:
        return type(self)(starts, self.items[entries], self.values[entries], self.gaps[entries], self.kinds[entries])

    def with_baskets_shuffled(self, random: np.random.Generator) -> Self:
        """A copy in which the events that share a time, such as a basket's, are in a random order."""
        if self.gaps.all():
            return self
        order = np.argsort(np.cumsum(self.gaps > 0) + random.random(self.size), kind="stable")
        return replace(self.regrouped(self.starts, order), gaps=self.gaps)

    def latest(self, history: int) -> Self:
        """The window from which one history's code is made."""
        end = self.starts[history + 1]
        first = max(self.starts[history], end - WINDOW)
        return self.regrouped(np.array([0, end - first]), slice(first, end))
