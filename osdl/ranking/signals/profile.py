"""What users with the same features chose more often than others did. It covers the cold start of users."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import profile_indices
from osdl.core.rows import Rows, spans
from osdl.core.stored_rows import stored_rows
from osdl.features.patching import with_rows_inserted
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import FeaturePatch, TrainingData
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import Signal
from osdl.ranking.sparse import highest, product
from osdl.ranking.users import UserBatch

_MOST_ITEMS, _MOST_USERS = 100, 2000
# An item must be this many standard errors above its usual share, so that a useless feature retrieves next to nothing.
_DOUBT = 2


@dataclass(frozen=True)
class Profile(Signal):
    """`vectors` has each user's features, and `favoured` each feature's items, with their excess share."""

    vectors: Rows
    favoured: Rows
    catalogue: int
    weight = 0.3
    features_of = "user"

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        assert data.features.users
        vectors, pairs = data.features.users.vectors, data.targets if data.feedback.target else data.pairs
        pairs = pairs.span(slice(0, min(len(pairs), len(vectors))))  # guests have no features
        liked = pairs.where(pairs.values >= np.float32(data.feedback.liked))
        liked = liked.with_values(liked.per_entry(lambda part: np.ones(part.size, np.float32)))
        is_active = np.pad(liked.counts, (0, len(vectors) - len(liked))) > 0
        holders = vectors.where(vectors.spread(is_active)).transposed(data.features.users.feature_count)
        holders = highest(holders, np.random.default_rng([data.seed, 16]).random(holders.size), _MOST_USERS)
        usual = liked.item_sums(data.catalogue) / max(is_active.sum(), 1)
        parts = []
        for block in spans(holders.starts, len(holders), 20_000):
            part = holders.span(block)
            sums, squares = product(part, liked, data.catalogue), part.reduce(part.values**2)
            excess = sums.values - sums.spread(part.reduce(part.values)) * usual[sums.items]
            largest = sums.spread(part.reduce(np.abs(part.values), np.maximum))  # so that one user proves nothing
            excess -= _DOUBT * np.sqrt(sums.spread(squares) * usual[sums.items]) + largest
            sums = sums.with_values(excess / sums.spread(squares + 1)).where(excess > 0)
            parts.append(highest(sums, sums.values, _MOST_ITEMS))
        return cls(vectors, Rows.stacked(parts), data.catalogue)

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        return self

    def patched(self, patch: FeaturePatch) -> Self:
        return replace(self, vectors=patch.table.vectors, favoured=with_rows_inserted(self.favoured, patch.inserted))

    def retrieve(self, users: UserBatch) -> Rows:
        return product(self.vectors.take(profile_indices(users.log)), self.favoured, self.catalogue)

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        retrieved, scores = self.retrieve(users), np.zeros(candidates.rows.size, np.float32)
        retrieved = retrieved.where(retrieved.among(candidates.rows))
        scores[np.searchsorted(candidates.rows.keys(), retrieved.keys())] = retrieved.values
        features = candidates.relative(["share"], scores) | {"level": np.sqrt(np.maximum(scores, 0))}
        return features | {"level_if_new": candidates.each(users.newness) * features["level"]}

    def to_arrays(self) -> Arrays:
        return grouped("vectors", self.vectors.to_arrays()) | grouped("favoured", self.favoured.to_arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        favoured = stored_rows(members("favoured", arrays), catalogue)
        return cls(stored_rows(members("vectors", arrays), len(favoured)), favoured, catalogue)
