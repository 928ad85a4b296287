"""Item means and biases: what ratings are centred on, and the prediction where nothing better is known."""

from dataclasses import dataclass, replace

import numpy as np

from osdl.core.rows import Rows

# An effect is its residuals' sum over (count + DAMPING).
DAMPING = 5
ALTERNATIONS = 10


@dataclass(frozen=True)
class Baseline:
    mean: float
    unit: float  # the ratings' standard deviation
    low: float
    high: float
    item_counts: np.ndarray
    item_means: np.ndarray
    item_effects: np.ndarray

    @classmethod
    def fit(cls, rows: Rows, items: int, scale: tuple[float, float] | None = None) -> "Baseline":
        from scipy.sparse import csr_array  # slow to import, and only fitting needs it

        mean = float(rows.values.mean(dtype=np.float64))
        counts, sums = np.bincount(rows.items, minlength=items), np.bincount(rows.items, rows.values, items)
        user_sums = rows.reduce(rows.values) - mean * rows.counts
        rated = csr_array((np.ones(rows.size), rows.items, rows.starts), shape=(len(rows), items))
        user_effects = np.zeros(len(rows))
        for _ in range(ALTERNATIONS):
            item_effects = (sums - mean * counts - user_effects @ rated) / (counts + DAMPING)
            user_effects = (user_sums - rated @ item_effects) / (rows.counts + DAMPING)
        low, high = scale or cls.extent(rows)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), mean)
        return cls(mean, float(rows.values.std()) or 1.0, low, high, counts, means, item_effects)

    @staticmethod
    def extent(rows: Rows) -> tuple[float, float]:
        # Through text, so that a lowest rating of -9.95 stays -9.95 rather than float32's neighbour of it.
        return float(str(rows.values.min())), float(str(rows.values.max()))

    def updated(self, new: Rows, everything: Rows, items: int, *, widen: bool) -> "Baseline":
        """Take in `new` ratings. `everything` is all that those users have rated, the new ratings included."""
        grow = (0, items - len(self.item_counts))
        counts, effects = np.pad(self.item_counts, grow), np.pad(self.item_effects, grow)
        means = np.pad(self.item_means, grow, constant_values=self.mean)
        user_effects = replace(self, item_effects=effects).user_effects(everything)
        counts = counts + np.bincount(new.items, minlength=items)
        means = means + np.bincount(new.items, new.values - means[new.items], items) / np.maximum(counts, 1)
        left = new.values - self.mean - effects[new.items] - new.spread(user_effects)
        effects = effects + np.bincount(new.items, left, items) / (counts + DAMPING)
        low, high = self.extent(new) if widen else (self.low, self.high)
        return Baseline(self.mean, self.unit, min(low, self.low), max(high, self.high), counts, means, effects)

    def user_effects(self, history: Rows) -> np.ndarray:
        left = history.reduce(history.values - self.item_effects[history.items]) - self.mean * history.counts
        return left / (history.counts + DAMPING)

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
        cold = falls_back(history, targets)
        if cold.any():
            offsets[cold] = self.predict(history, targets)[cold]
        return offsets

    def clip(self, predictions: np.ndarray) -> np.ndarray:
        return np.clip(predictions.astype(np.float64), self.low, self.high)


def falls_back(history: Rows, targets: Rows) -> np.ndarray:
    return (targets.items < 0) | targets.spread(history.counts == 0)
