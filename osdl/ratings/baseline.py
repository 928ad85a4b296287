"""Item means and biases. Ratings are centred on them, and they predict for cold-start users and items."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from osdl.core.histories import has_profile
from osdl.core.rows import Rows
from osdl.features.dense import NO_FEATURES, SideFeatures

# An effect is the sum of its residuals, divided by (count + DAMPING).
DAMPING = 5
ALTERNATIONS = 10


@dataclass(frozen=True)
class Baseline:
    """The bias baseline: the global mean, plus an item's effect (its bias), plus a user's effect.

    Users' effects are computed from their ratings when needed. With `features`, an item or a user with no ratings gets
    an effect by regression on its features. Trainers read the features from here too, but a model file stores them only
    once, apart from its predictors.
    """

    mean: float
    unit: float  # the ratings' standard deviation
    low: float
    high: float
    item_counts: np.ndarray
    item_means: np.ndarray
    item_effects: np.ndarray
    replaced_ratings: int = 0  # how many have been corrected since it was fitted
    features: SideFeatures = NO_FEATURES
    knows_unrated_items: bool = False  # whether features gave unrated items their effects
    profile_effects: np.ndarray | None = None  # the regression weights from a user's features to their effect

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
        rater_effects = np.zeros(items)  # for each item, the sum of its raters' effects
        for _ in range(ALTERNATIONS):
            item_effects = (sums - mean * counts - rater_effects) / (counts + DAMPING)
            rater_effects = np.zeros(items)
            for block, matrix, own_sums in zip(blocks, rated, user_sums, strict=True):
                rater_effects += ((own_sums - matrix @ item_effects) / (block.counts + DAMPING)) @ matrix
        low, high = scale or cls.extent(rows)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), mean)
        unit = spread_of(block.values for block in blocks) or 1.0
        return cls(mean, unit, low, high, counts, means, item_effects).described(features, rows, items)

    def described(self, features: SideFeatures, ratings: Rows, items: int) -> "Baseline":
        """A copy with these item and user features, grown to `items` items. `ratings` has a row for each user."""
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
        """A copy that includes the `new` ratings. `everything` is all that those users have rated, these included."""
        grown = self.grown(items)
        means, effects, user_effects = grown.item_means, grown.item_effects, grown.user_effects(everything)
        counts = grown.item_counts + np.bincount(new.items, minlength=items)
        means = means + np.bincount(new.items, new.values - means[new.items], items) / np.maximum(counts, 1)
        residuals = new.values - self.mean - effects[new.items] - new.spread(user_effects)
        effects = effects + np.bincount(new.items, residuals, items) / (counts + DAMPING)
        return replace(self, item_counts=counts, item_means=means, item_effects=effects)

    def with_replaced(self, old: Rows, new: Rows) -> "Baseline":
        """A copy after some ratings are corrected. `old` and `new` have all their users' ratings, before and after."""
        counts, changes = self.item_counts, new.values.astype(float) - old.values
        residuals = changes - new.spread(self.user_effects(new) - self.user_effects(old))
        return replace(
            self,
            item_means=self.item_means + np.bincount(new.items, changes, len(counts)) / np.maximum(counts, 1),
            item_effects=self.item_effects + np.bincount(new.items, residuals, len(counts)) / (counts + DAMPING),
            replaced_ratings=self.replaced_ratings + int(np.count_nonzero(changes)),
        )

    def user_effects(self, history: Rows) -> np.ndarray:
        residual_sums = history.reduce(history.values - self.item_effects[history.items]) - self.mean * history.counts
        effects = residual_sums / (history.counts + DAMPING)
        from_features = self.features.from_profiles(history, self.profile_effects)
        return effects if from_features is None else np.where(history.counts > 0, effects, from_features)

    def predict(self, history: Rows, targets: Rows) -> np.ndarray:
        """The bias baseline, unclipped. An unknown item or user has no effect of its own."""
        item_effects = np.where(targets.items < 0, 0, self.item_effects[targets.items])
        return item_effects + targets.spread(self.mean + self.user_effects(history))

    def predict_item_means(self, targets: Rows) -> np.ndarray:
        return np.where(targets.items < 0, self.mean, self.item_means[targets.items])

    def centre(self, rows: Rows, centering: str) -> Rows:
        return rows if centering == "none" else rows.with_values(rows.values - self.offsets(rows, rows, centering))

    def offsets(self, history: Rows, targets: Rows, centering: str) -> np.ndarray:
        """For each target, what the dictionary's estimate is added to. For a cold start, that is the bias baseline."""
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
    """Whether each target is a cold start: an unknown item, or a user with neither ratings nor features."""
    return (targets.items < 0) | targets.spread((history.counts == 0) & ~has_profile(history))
