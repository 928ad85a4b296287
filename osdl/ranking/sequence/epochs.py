"""What the sequence model is trained on: each epoch's batches of events, with the item to predict after each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import spans, starts_from
from osdl.ranking.feedback import Feedback
from osdl.ranking.sequence.inputs import WINDOW, Sequences

# The dictionary has rows for this many of the most used items, which bounds the cost of a step and of a list.
MOST_ITEMS = 50_000
# A step takes this many events, or fewer if an epoch would otherwise have too few steps.
_STEP_EVENTS, _FEWEST_STEPS = 2048, 32


@dataclass(frozen=True)
class TrainingLog:
    """A log as the sequence model learns from it."""

    log: Histories
    feedback: Feedback

    @cached_property
    def items(self) -> np.ndarray:
        """The indices of the items that get an embedding, which is a row of the dictionary, in rising order."""
        counts = np.bincount(self.log.items)
        return np.sort(np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MOST_ITEMS)]).astype(np.int32)

    @cached_property
    def sampling_shares(self) -> np.ndarray:
        """For each of `items`, its chance of being drawn as a negative: in proportion to the root of its count."""
        roots = np.sqrt(np.bincount(self.log.items)[self.items])
        return roots / roots.sum()

    @cached_property
    def _events(self) -> Sequences:
        """The log's events in order of time. Only those of the target keep a value above 0."""
        values = np.where(self.feedback.is_target(self.log), self.log.values, np.minimum(self.log.values, 0))
        return Sequences.of(self.log.with_values(values), self.items)

    def batches(self, random: np.random.Generator) -> Iterator[Sequences]:
        """One epoch's batches of shuffled windows. An event's value is its label: its user's next target item."""
        events = self._events.with_baskets_shuffled(random)
        wanted = np.append(np.flatnonzero(events.values > 0), events.size)
        following = wanted[wanted.searchsorted(np.arange(events.size), "right")]
        has_label = following < events.spread(events.starts[1:])
        labels, events = events.items[following[has_label]], events.where(has_label)

        # A long history is cut at other places in each epoch.
        shifts = random.integers(WINDOW, size=len(events)) * (events.counts > WINDOW)
        positions = events.positions()
        firsts = np.flatnonzero((positions == 0) | ((positions + events.spread(shifts)) % WINDOW == 0))
        windows = replace(events, starts=np.append(firsts, events.size), values=labels)
        order = random.permutation(len(windows))
        size = min(_STEP_EVENTS, max(events.size // _FEWEST_STEPS, WINDOW))
        for step in spans(starts_from(windows.counts[order]), len(order), size):
            yield windows.take(order[step])
