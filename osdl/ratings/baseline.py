"""Item means and biases: what ratings are centred on, and the prediction where nothing better is known."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from osdl.core.histories import has_profile
from osdl.core.rows import Rows
from osdl.features.dense import NO_FEATURES, SideFeatures

# An effect is its residuals' sum over (count + DAMPING).
DAMPING = 5
ALTERNATIONS = 10


@dataclass(frozen=True)
class Baseline:
    """With `facts`, an item or a user with no ratings gets the effect that its facts foretell.

    Trainers find the facts here too. A model file holds them once, apart from its predictors.
    """

    mean: float
    unit: float  # the ratings' standard deviation
    low: float
    high: float
    item_counts: np.ndarray
    item_means: np.ndarray
    item_effects: np.ndarray
    replaced_ratings: int = 0  # since it was fitted
    features: SideFeatures = NO_FEATURES
    knows_unrated_items: bool = False
    profile_effects: np.ndarray | None = None  # of each feature of a profile

    @classmethod
    def fit(
        cls, rows: Rows, items: int, scale: tuple[float, float] | None = None, features: SideFeatures = NO_FEATURES
    ) -> "Baseline":
        from scipy.sparse import csr_array  # slow to import, and only fitting needs it

        mean, blocks = float(rows.values.mean(dtype=np.float64)), rows.blocks()
        counts = np.sum([np.bincount(block.items, minlength=items) for block in blocks], axis=0)
        sums = np.sum([np.bincount(block.items, block.values, items) for block in blocks], axis=0)
        ones = np.ones(max(block.size for block in blocks))
        rated = [
            csr_array((ones[: block.size], block.items, block.starts.astype(np.int32)), shape=(len(block), items))
            for block in blocks
        ]
        user_sums = [block.reduce(block.values) - mean * block.counts for block in blocks]
        pull = np.zeros(items)
        for _ in range(ALTERNATIONS):
            item_effects, pull = (sums - mean * counts - pull) / (counts + DAMPING), np.zeros(items)
            for block, matrix, own in zip(blocks, rated, user_sums, strict=True):
                pull += ((own - matrix @ item_effects) / (block.counts + DAMPING)) @ matrix
        low, high = scale or cls.extent(rows)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), mean)
        unit = spread_of(block.values for block in blocks) or 1.0
        return cls(mean, unit, low, high, counts, means, item_effects).described(features, rows, items)

    def described(self, features: SideFeatures, ratings: Rows, items: int) -> "Baseline":
        """With these facts, of so many items. `ratings` has a row for each user."""
        new = replace(self.grown(items), features=features)
        if features.items is not None and features.items is not self.features.items:
            effects = features.items.with_newcomers(new.item_effects[:, None], new.item_counts)[:, 0]
            means = np.where(new.item_counts > 0, new.item_means, self.mean + effects)
            new = replace(new, item_effects=effects, item_means=means, knows_unrated_items=True)
        if features.users is not None and features.users is not self.features.users:
            users = features.users.examples(ratings.counts)
            effects = replace(new, profile_effects=None).user_effects(ratings.take(users))[:, None]
            new = replace(new, profile_effects=features.users.regression(users, effects, np.ones(len(users)))[0][:, 0])
        return new

    def grown(self, items: int) -> "Baseline":
        grow = (0, items - len(self.item_counts))
        counts, effects = np.pad(self.item_counts, grow), np.pad(self.item_effects, grow)
        means = np.pad(self.item_means, grow, constant_values=self.mean)
        return replace(self, item_counts=counts, item_means=means, item_effects=effects)

    def first_items(self, items: int) -> "Baseline":
        counts, means, effects = self.item_counts[:items], self.item_means[:items], self.item_effects[:items]
        return replace(self, item_counts=counts, item_means=means, item_effects=effects)

    @staticmethod
    def extent(rows: Rows) -> tuple[float, float]:
        # Through text, so that a lowest rating of -9.95 stays -9.95 rather than float32's neighbour of it.
        return float(str(rows.values.min())), float(str(rows.values.max()))

    def with_added(self, new: Rows, everything: Rows, items: int) -> "Baseline":
        """With the ratings of `new` pairs. `everything` is all that those users have rated, these included."""
        grown = self.grown(items)
        means, effects, user_effects = grown.item_means, grown.item_effects, grown.user_effects(everything)
        counts = grown.item_counts + np.bincount(new.items, minlength=items)
        means = means + np.bincount(new.items, new.values - means[new.items], items) / np.maximum(counts, 1)
        left = new.values - self.mean - effects[new.items] - new.spread(user_effects)
        effects = effects + np.bincount(new.items, left, items) / (counts + DAMPING)
        return replace(self, item_counts=counts, item_means=means, item_effects=effects)

    def with_replaced(self, old: Rows, new: Rows) -> "Baseline":
        """Both have all the ratings of some users, and differ in the values that are replaced."""
        counts, gaps = self.item_counts, new.values.astype(float) - old.values
        left = gaps - new.spread(self.user_effects(new) - self.user_effects(old))
        return replace(
            self,
            item_means=self.item_means + np.bincount(new.items, gaps, len(counts)) / np.maximum(counts, 1),
            item_effects=self.item_effects + np.bincount(new.items, left, len(counts)) / (counts + DAMPING),
            replaced_ratings=self.replaced_ratings + int(np.count_nonzero(gaps)),
        )

    def user_effects(self, history: Rows) -> np.ndarray:
        left = history.reduce(history.values - self.item_effects[history.items]) - self.mean * history.counts
        effects, foretold = (
            left / (history.counts + DAMPING),
            self.features.from_profiles(history, self.profile_effects),
        )
        return effects if foretold is None else np.where(history.counts > 0, effects, foretold)

    def predict(self, history: Rows, targets: Rows) -> np.ndarray:
        """The bias baseline, unclipped. An unknown item or user has no effect of its own."""
        item_effects = np.where(targets.items < 0, 0, self.item_effects[targets.items])
        return item_effects + targets.spread(self.mean + self.user_effects(history))

    def predict_item_means(self, targets: Rows) -> np.ndarray:
        return np.where(targets.items < 0, self.mean, self.item_means[targets.items])

    def centre(self, rows: Rows, centering: str) -> Rows:
        return rows if centering == "none" else rows.with_values(rows.values - self.offsets(rows, rows, centering))

    def offsets(self, history: Rows, targets: Rows, centering: str) -> np.ndarray:
        """What the dictionary's estimate is added to. Where there is no estimate, that is the bias baseline."""
        if centering == "bias":
            return self.predict(history, targets).astype(np.float32)
        offsets = np.zeros(targets.size, np.float32)
        if centering == "item":
            offsets[:] = self.item_means[targets.items]
        cold = (targets.items < 0) | targets.spread(history.counts == 0)
        if self.knows_unrated_items:
            cold |= self.item_counts[targets.items] == 0
        if cold.any():
            offsets[cold] = self.predict(history, targets)[cold]
        return offsets

    def clip(self, predictions: np.ndarray) -> np.ndarray:
        return np.clip(predictions.astype(np.float64), self.low, self.high)


def spread_of(parts: Iterable[np.ndarray]) -> float:
    """The standard deviation of all the parts' values."""
    sizes, means, spreads = np.array([(len(part), part.mean(), part.std()) for part in parts if len(part)]).T
    if len(sizes) == 1:
        return float(spreads[0])
    return float(np.average(spreads**2 + (means - np.average(means, weights=sizes)) ** 2, weights=sizes) ** 0.5)


def falls_back(history: Rows, targets: Rows) -> np.ndarray:
    return (targets.items < 0) | targets.spread((history.counts == 0) & ~has_profile(history))
