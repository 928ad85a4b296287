"""The learned correction: a small network that predicts the error left by the best neighbour correction.

It reads a user's ratings and residuals on the most rated items, and their statistics. It answers with a residual
for each of those items, and with a curve that bends all of that user's predictions. Its size is bounded
whatever the catalogue's, and it never reads the codes, so it stays valid while the dictionary goes on learning.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.neighbours import Correction
from osdl.ratings.corrections.network import Adam, Network
from osdl.ratings.corrections.terms import CodedUsers
from osdl.ratings.dictionary import Dictionary

MAX_POPULAR_ITEMS = 400
# An item with fewer ratings gets no weights of its own.
MIN_POPULAR_RATINGS = 200
HIDDEN = [256, 256]
# The curve is piecewise linear in the prediction, between these standard scores.
KNOTS, KNOT_RANGE = 9, 2.0
HIDDEN_SHARE = 0.2
BATCH_USERS = 256
LEARNING_RATE = 2e-3
# Weight decay makes the network forget within about this many passes, whatever their length.
MEMORY_PASSES = 10
# Training ends after this many passes, or this many ratings if that comes first.
MAX_PASSES, MAX_RATINGS = 90, 300_000_000
_STATISTICS = 7


@dataclass(frozen=True)
class LearnedCorrection:
    """A network that predicts residuals. `popular` has the items that get inputs and outputs of their own.

    `weight` scales the predicted residuals. Like γ, it is chosen on validation.
    """

    popular: np.ndarray
    network: Network
    weight: float = 1.0
    scheme: ClassVar[str] = "learned"

    @classmethod
    def fit(
        cls, dictionary: Dictionary, baseline: Baseline, correction: Correction, train: Rows, metric: str
    ) -> "LearnedCorrection":
        """Learn from training ratings alone: each pass hides a fresh share of them, and predicts it from the rest."""
        random = np.random.default_rng([dictionary.settings.seed, 2])
        most_rated = np.argsort(-baseline.item_counts, kind="stable")[:MAX_POPULAR_ITEMS]
        popular = np.sort(most_rated[baseline.item_counts[most_rated] >= MIN_POPULAR_RATINGS])
        width = len(popular) + 1
        learned = cls(popular, Network.initial([3 * width + _STATISTICS, *HIDDEN, width + KNOTS], random))
        optimiser = Adam(learned.network, 1 / (LEARNING_RATE * MEMORY_PASSES * -(-len(train) // BATCH_USERS)))
        passes = learning_passes(train)
        for number in range(passes):
            order = random.permutation(len(train))
            for first in range(0, len(order), BATCH_USERS):
                ratings = train.take(order[first : first + BATCH_USERS])
                hidden = random.random(ratings.size, np.float32) < HIDDEN_SHARE
                users, targets = CodedUsers(dictionary, baseline, ratings.where(~hidden)), ratings.where(hidden)
                if not targets.size:
                    continue
                predictions = correction.apply(users.terms(targets, correction.weightings))
                item_outputs, knot, fraction = learned.readout(targets, predictions, baseline)
                layers = learned.network.activations(learned.inputs(users))
                errors = (
                    _read(layers[-1], item_outputs, knot, fraction) + (predictions - targets.values) / baseline.unit
                )
                slopes = (np.tanh(10 * errors) if metric == "mae" else errors) / targets.size
                indices = np.concatenate([item_outputs, knot, knot + 1])
                shares = np.concatenate([slopes, slopes * (1 - fraction), slopes * fraction])
                upstream = np.bincount(indices, shares, layers[-1].size).astype(np.float32).reshape(layers[-1].shape)
                remaining = 1 - (number + first / len(order)) / passes
                optimiser.step(learned.network.gradients(layers, upstream), LEARNING_RATE * remaining)
        return learned

    @classmethod
    def from_arrays(cls, arrays: Arrays, weight: float) -> "LearnedCorrection":
        return cls(arrays["popular"], Network([arrays[str(index)] for index in range(len(arrays) - 1)]), weight)

    def to_arrays(self) -> Arrays:
        return {"popular": self.popular, **{str(index): each for index, each in enumerate(self.network.parameters)}}

    def with_weight(self, weight: float) -> "LearnedCorrection":
        return replace(self, weight=weight)

    def _slots(self, items: np.ndarray, baseline: Baseline) -> np.ndarray:
        """Each item's index among the popular ones. All other items share one more index."""
        slots = np.full(len(baseline.item_counts) + 1, len(self.popular))
        slots[self.popular] = np.arange(len(self.popular))
        return slots[items]

    def inputs(self, users: CodedUsers) -> np.ndarray:
        history, baseline, statistics = users.history, users.baseline, users.statistics
        width = len(self.popular) + 1
        inputs = np.zeros((len(history), 3 * width + _STATISTICS), np.float32)
        indices = history.spread(np.arange(len(history)) * inputs.shape[1]) + self._slots(history.items, baseline)
        flat = inputs.reshape(-1)
        flat[indices] = 0.5
        flat[indices + width] = (history.values - baseline.item_means[history.items]) / baseline.unit
        flat[indices + 2 * width] = users.residuals * (2 / baseline.unit)
        inputs[:, width - 1 : 3 * width : width] = 0
        columns = (np.log1p(statistics.count) - 3.5, statistics.mean, statistics.spread - 0.8, statistics.skew / 2)
        inputs[:, -_STATISTICS:] = 2 * np.stack(
            [*columns, statistics.lowest + 1.5, statistics.highest - 1.3, statistics.misfit], axis=1
        )
        return inputs

    def readout(
        self, targets: Rows, predictions: np.ndarray, baseline: Baseline
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each target: the flat output indices of its item and of the knot to its left, and how far past it is."""
        width = len(self.popular) + 1
        rows = targets.spread(np.arange(len(targets)) * (width + KNOTS))
        score = (predictions - np.float32(baseline.mean)) / np.float32(baseline.unit)
        position = np.clip((score / KNOT_RANGE + 1) * ((KNOTS - 1) / 2), 0, KNOTS - 1.001)
        left = np.floor(position)
        return (
            rows + self._slots(targets.items, baseline),
            rows + width + left.astype(np.int64),
            position - left,
        )

    def residuals(self, users: CodedUsers, targets: Rows, predictions: np.ndarray) -> np.ndarray:
        outputs = self.network.activations(self.inputs(users))[-1]
        residuals = _read(outputs, *self.readout(targets, predictions, users.baseline))
        return residuals * np.float32(self.weight * users.baseline.unit)


def _read(outputs: np.ndarray, item_outputs: np.ndarray, knot: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    flat = outputs.reshape(-1)
    return flat[item_outputs] + flat[knot] * (1 - fraction) + flat[knot + 1] * fraction


def learning_passes(train: Rows) -> int:
    return int(np.clip(MAX_RATINGS // train.size, 1, MAX_PASSES))
