"""The ratings or events from which signals learn, in the forms that several of them share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.rows import Rows
from osdl.features.table import FeatureTable
from osdl.model.feedback import Feedback
from osdl.ranking.settings import RankerSettings

# Past this many entries, or pairs of entries by one user, what links items is learned from a sample of the users.
MOST_FITTED_RATINGS, _MOST_PAIRS = 12_000_000, 5e9


# The items' facts and the users', under the names "item_facts" and "user_facts", where there are any.
KnownFacts = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Observed:
    """`recent` counts each item's latest ratings, where there are no times and popularity was seen to shift."""

    log: Rows
    catalogue: int
    feedback: Feedback
    settings: RankerSettings
    seed: int
    recent: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    item_facts: FeatureTable | None = None
    user_facts: FeatureTable | None = None
    signals: dict[str, Any] = field(default_factory=dict)  # those learned so far, on which later ones may build

    @cached_property
    def pairs(self) -> Rows:
        return self.feedback.pairs(self.log.without_times())

    @cached_property
    def counts(self) -> np.ndarray:
        """Each item's number of users."""
        return np.bincount(self.pairs.items, minlength=self.catalogue).astype(np.float32)

    @cached_property
    def sampled_users(self) -> np.ndarray | None:
        """None for all of them."""
        pairs = self.pairs
        share = min(MOST_FITTED_RATINGS / max(pairs.size, 1), _MOST_PAIRS / max(np.sum(pairs.counts**2.0), 1))
        return None if share >= 1 else np.flatnonzero(np.random.default_rng([self.seed, 11]).random(len(pairs)) < share)

    @cached_property
    def chosen(self) -> Rows:
        """The sampled users' items: all that they rated, or those that their events are in favour of."""
        pairs = self.pairs if self.sampled_users is None else self.pairs.take(self.sampled_users)
        return pairs.where(pairs.values > 0) if self.feedback.is_events and np.any(pairs.values <= 0) else pairs

    @cached_property
    def choosers(self) -> Rows:
        """`chosen`, with a row for each item."""
        return self.chosen.transposed(self.catalogue)


def known_facts(items: FeatureTable | None, users: FeatureTable | None) -> KnownFacts:
    return {name: facts for name, facts in (("item_facts", items), ("user_facts", users)) if facts}


def present_time(log: Rows) -> float:
    """The time of the latest entry, but for a stray few that lie far beyond the rest."""
    if log.times is None or not log.size:
        return 0.0
    earlier, late = np.quantile(log.times[:: log.size // 1_000_000 + 1], [0.9, 0.999], method="lower")
    return float(log.times[log.times <= late + 2 * (late - earlier)].max() if late > earlier else log.times.max())
