"""What users with the same facts chose more often than others did, which needs no history."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import profile_indices
from osdl.core.rows import Rows, spans
from osdl.core.stored_rows import stored_rows
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Features, Listed
from osdl.ranking.neighbours import product
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal
from osdl.ranking.sparse import highest

_MOST_ITEMS, _MOST_USERS = 100, 2000
# An item must be this many standard errors above its usual share, so that a useless fact proposes next to nothing.
_DOUBT = 2


@dataclass(frozen=True)
class Profile(Signal):
    """`vectors` has each user's features, and `favoured` each feature's items, with their excess share."""

    vectors: Rows
    favoured: Rows
    catalogue: int
    weight = 0.3
    facts_of = "user"

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        assert observed.user_facts
        vectors, pairs = observed.user_facts.vectors, observed.pairs
        liked = pairs.where(pairs.values >= np.float32(observed.feedback.liked))
        liked = liked.with_values(np.ones(liked.size))
        is_active = np.pad(liked.counts, (0, len(vectors) - len(liked))) > 0
        holders = vectors.where(vectors.spread(is_active)).transposed(observed.user_facts.feature_count)
        holders = highest(holders, np.random.default_rng([observed.seed, 16]).random(holders.size), _MOST_USERS)
        usual = np.bincount(liked.items, minlength=observed.catalogue) / max(is_active.sum(), 1)
        parts = []
        for block in spans(holders.starts, len(holders), 20_000):
            part = holders.span(block)
            sums, squares = product(part, liked, observed.catalogue), part.reduce(part.values**2)
            excess = sums.values - sums.spread(part.reduce(part.values)) * usual[sums.items]
            largest = sums.spread(part.reduce(np.abs(part.values), np.maximum))  # so that one user proves nothing
            excess -= _DOUBT * np.sqrt(sums.spread(squares) * usual[sums.items]) + largest
            sums = sums.with_values(excess / sums.spread(squares + 1)).where(excess > 0)
            parts.append(highest(sums, sums.values, _MOST_ITEMS))
        return cls(vectors, Rows.stacked(parts), observed.catalogue)

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        return self

    def propose(self, inputs: Rows) -> Rows:
        return product(self.vectors.take(profile_indices(inputs)), self.favoured, self.catalogue)

    def features(self, users: Histories, listed: Listed) -> Features:
        proposed, scores = self.propose(users.inputs), np.zeros(listed.rows.size, np.float32)
        proposed = proposed.where(proposed.among(listed.rows))
        scores[np.searchsorted(listed.rows.keys(), proposed.keys())] = proposed.values
        features = listed.relative(["share"], scores) | {"level": np.sqrt(np.maximum(scores, 0))}
        return features | {"level_if_new": listed.each(users.newness) * features["level"]}

    def to_arrays(self) -> Arrays:
        return grouped("vectors", self.vectors.to_arrays()) | grouped("favoured", self.favoured.to_arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        favoured = stored_rows(members("favoured", arrays), catalogue)
        return cls(stored_rows(members("vectors", arrays), len(favoured)), favoured, catalogue)
