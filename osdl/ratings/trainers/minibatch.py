"""The base class of the online and ridge trainers, which learn from mini-batches of users."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.errors import DivergedError
from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import (
    Addition,
    Coding,
    Dictionary,
    PredictionWeights,
    Replacement,
    TrainingSet,
    training_length,
)
from osdl.ratings.settings import Settings

STREAM_USERS = 4096
# The correlations between atoms are estimated from the codes of this many users.
SAMPLED_USERS = 256
# A training that reads no more ratings than this, over all its passes, costs little enough to repeat in an update.
MAX_REPEATED_RATINGS = 1_000_000


@dataclass(frozen=True)
class Step:
    """A training kernel with the buffers that it updates. `matrix` and `statistics` are views of `state`."""

    kernel: Callable[..., None]
    state: tuple[np.ndarray, ...]
    work: np.ndarray
    matrix: np.ndarray
    statistics: Arrays


def initial_noise(settings: Settings, items: int) -> np.ndarray:
    return np.random.default_rng([settings.seed, 0]).standard_normal((items, settings.structure.atoms), np.float32)


def _visits(rows: Rows, seed: int, origin: int, first: int, last: int) -> Iterator[np.ndarray]:
    """The users of visits `first` to `last`, an array for each shuffled pass. Another `origin` shuffles otherwise."""
    users = np.flatnonzero(rows.counts)
    for number in range(first // len(users), -(-last // len(users))):
        order = np.random.default_rng([seed, 1, origin, number]).permutation(users)
        yield order[max(first - number * len(users), 0) : last - number * len(users)]


def _grown(dictionary: Dictionary, items: int) -> Dictionary:
    """A copy, with zeros for the items that it lacked."""
    grow = [(0, items - len(dictionary.matrix)), (0, 0)]
    statistics = {name: np.pad(array, grow[: array.ndim]) for name, array in dictionary.statistics.items()}
    return Dictionary(dictionary.settings, np.pad(dictionary.matrix, grow), statistics, dictionary.steps)


def _with_blank_rows(dictionary: Dictionary, baseline: Baseline) -> Dictionary:
    """A copy with zeros for unrated items, whose random initial rows would be noise in their predictions."""
    matrix = dictionary.matrix * (baseline.item_counts[:, None] > 0)
    return Dictionary(dictionary.settings, matrix, dictionary.statistics, dictionary.steps)


class MinibatchTrainer(ABC):
    @abstractmethod
    def prepare(self, dictionary: Dictionary, baseline: Baseline) -> Step: ...

    @abstractmethod
    def penalty_curvature(self, dictionary: Dictionary, item_counts: np.ndarray) -> np.ndarray:
        """What the regulariser or the constraint adds to the curvature of items with so many ratings."""

    def with_step(self, dictionary: Dictionary, step: np.ndarray) -> Dictionary:
        return Dictionary(dictionary.settings, dictionary.matrix + step, dictionary.statistics, dictionary.steps)

    def new_item_curvature(self, dictionary: Dictionary, baseline: Baseline) -> np.ndarray | float:
        return 0.0

    def step_visits(self, settings: Settings, users: int) -> int:
        return settings.batch_size

    def train(self, dictionary: Dictionary, data: TrainingSet, first: int, last: int) -> Dictionary:
        if not first and data.baseline.knows_unrated_items:
            dictionary = _with_blank_rows(dictionary, data.baseline)
        order = np.concatenate(list(_visits(data.rows, dictionary.settings.seed, 0, first, last)))
        return self.learn(dictionary, data.rows, order, data.baseline)

    def update(self, dictionary: Dictionary, change: Addition) -> Dictionary:
        settings, rows = dictionary.settings, change.affected
        before, counts = change.before, change.after.item_counts
        is_new = np.arange(len(counts)) >= len(dictionary.matrix)
        if before.knows_unrated_items:
            is_new[: len(dictionary.matrix)] = (before.item_counts == 0) & (counts[: len(dictionary.matrix)] > 0)
        if is_new.any():
            curvature, dictionary = self.new_item_curvature(dictionary, before), _grown(dictionary, len(counts))
            dictionary.statistics["curvature"][is_new] = curvature
        visits = _visits(rows, settings.seed, dictionary.steps, 0, training_length(rows, settings))
        return self.learn(dictionary, rows, np.concatenate(list(visits)), change.after)

    def described(self, dictionary: Dictionary, before: Baseline, after: Baseline, ratings: Rows) -> Dictionary:
        """Only adds rows for new items. These trainers use features through the baseline alone."""
        grown = _grown(dictionary, len(after.item_counts))
        return _with_blank_rows(grown, after) if after.knows_unrated_items else grown

    def retrains(self, dictionary: Dictionary, change: Addition) -> bool:
        return False

    def is_quick_to_repeat(self, dictionary: Dictionary, ratings: Rows) -> bool:
        """Only retraining removes a rating exactly. It suits small data with no updates, whose order it would lose."""
        settings = dictionary.settings
        has_had_updates = dictionary.steps != -(-training_length(ratings, settings) // settings.batch_size)
        return not has_had_updates and ratings.size * settings.passes <= MAX_REPEATED_RATINGS

    def replace_ratings(self, dictionary: Dictionary, replacement: Replacement) -> Dictionary:
        """A Newton step on each item's row, by the difference between the new ratings' gradient and the old ones'."""
        settings, is_replaced = dictionary.settings, replacement.old.values != replacement.new.values
        _, old_gradients = self._gradients(dictionary, replacement.before, replacement.old, is_replaced)
        codes, gradients = self._gradients(dictionary, replacement.after, replacement.new, is_replaced)
        weight = settings.passes / (1 + settings.rho)  # of a typical rating, after forgetting
        correlations = self._correlations(dictionary, replacement.after, replacement.ratings)
        items, step = replacement.new.items[is_replaced], np.zeros_like(dictionary.matrix)
        penalties = np.broadcast_to(self.penalty_curvature(dictionary, replacement.after.item_counts), step.shape)
        order = np.argsort(items, kind="stable")
        for entries in np.split(order, np.flatnonzero(np.diff(items[order])) + 1):
            item = items[entries[0]]
            spreads = np.sqrt(dictionary.statistics["curvature"][item], dtype=float)
            # The ratings' own term keeps the step short of fitting them exactly, however little else the item has.
            curvature = correlations * np.outer(spreads, spreads) + weight * codes[entries].T @ codes[entries]
            curvature += np.diag(penalties[item] + 1e-6 * np.trace(curvature) + 1e-30)
            step[item] = np.linalg.solve(curvature, weight * (gradients[entries] - old_gradients[entries]).sum(axis=0))
        return self.with_step(dictionary, step)

    def _correlations(self, dictionary: Dictionary, baseline: Baseline, ratings: Rows) -> np.ndarray:
        """The uncentred correlations between the atoms' coefficients. The statistics hold only the diagonal."""
        users = np.flatnonzero(ratings.counts)
        sample = ratings.take(users[:: -(-len(users) // SAMPLED_USERS)])
        codes = self.code(dictionary, baseline, sample).codes[:, : dictionary.coder.atoms].astype(float)
        codes /= np.maximum(np.linalg.norm(codes, axis=0), 1e-30)
        return codes.T @ codes

    def _gradients(
        self, dictionary: Dictionary, baseline: Baseline, history: Rows, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each wanted rating: its user's code, and the gradient, which is that code times the residual."""
        coding = self.code(dictionary, baseline, history)
        ratings = coding.centred.where(wanted)
        codes = ratings.spread(coding.codes[:, : dictionary.coder.atoms]).astype(float)
        residuals = ratings.values - np.einsum("ij,ij->i", codes, dictionary.matrix[ratings.items])
        return codes, codes * residuals[:, None]

    def learn(self, dictionary: Dictionary, rows: Rows, order: np.ndarray, baseline: Baseline) -> Dictionary:
        """The dictionary after mini-batches of the users in `order`."""
        settings, coder, step = dictionary.settings, dictionary.coder, self.prepare(dictionary, baseline)
        steps, scratch = dictionary.steps, coder.scratch()
        block_users = STREAM_USERS // settings.batch_size * settings.batch_size
        for first in range(0, len(order), block_users):
            block = baseline.centre(rows.take(order[first : first + block_users]), settings.centering)
            step.kernel(
                *step.state, block.arrays, coder.penalty, settings.batch_size, settings.rho, steps, step.work, scratch
            )
            steps += -(-len(block) // settings.batch_size)
            if not (np.isfinite(step.matrix).all() and np.isfinite(step.statistics["curvature"]).all()):
                raise DivergedError(
                    f"Training diverged within {steps:,} mini-batches. Try another kappa, or rescale the ratings."
                )
        return Dictionary(settings, step.matrix, step.statistics, steps)

    def check(self, dictionary: Dictionary) -> None:
        shape = dictionary.matrix.shape
        if any(array.shape not in (shape, shape[:1]) for array in dictionary.statistics.values()):
            raise ValueError("the statistics do not fit the dictionary")

    def code(self, dictionary: Dictionary, baseline: Baseline, history: Rows) -> Coding:
        centering = dictionary.settings.centering
        centred = baseline.centre(history, centering)
        codes = dictionary.coder.code(dictionary.padded, centred)
        return Coding(codes, centred, lambda targets: baseline.offsets(history, targets, centering))

    def explain(
        self, dictionary: Dictionary, baseline: Baseline, history: Rows, item: int, weights: PredictionWeights
    ) -> tuple[np.ndarray, float]:
        """With the last round's ridge weights held fixed, the code is linear in the centred ratings."""
        coding = self.code(dictionary, baseline, history)
        rated = dictionary.matrix[history.items].astype(float)
        ridge = np.diag(1 / dictionary.coder.last_ridge_weights(dictionary.padded, coding.centred))
        readout = weights.estimate * dictionary.matrix[item] + weights.residuals @ rated
        shares = (rated @ np.linalg.solve(rated.T @ rated + ridge, readout) - weights.residuals) * coding.centred.values
        return shares, float(coding.offsets(Rows.single(item))[0])
