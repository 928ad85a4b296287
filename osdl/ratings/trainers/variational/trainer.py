"""The variational trainer. One pass over the users is one round."""

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.threads import single_threaded_blas
from osdl.kernels.simd import pad_rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Addition, Coding, Dictionary, PredictionWeights, Replacement, TrainingSet
from osdl.ratings.kernels.posterior import triangle_size
from osdl.ratings.settings import Settings
from osdl.ratings.trainers.minibatch import initial_noise
from osdl.ratings.trainers.variational import newcomers
from osdl.ratings.trainers.variational.model import InferredUsers, Parameters, item_means
from osdl.ratings.trainers.variational.posteriors import unpacked
from osdl.ratings.trainers.variational.training import Training
from osdl.ratings.trainers.variational.updating import updated, with_new_items, with_replaced

# As the ratings grow, the priors and features go stale. Past the first factor an update takes a few rounds over all
# ratings, and past the second it trains afresh. So the cost of each new rating stays constant on average.
REFRESHING_GROWTH, RETRAINING_GROWTH = 1.05, 1.5
REFRESHING_ROUNDS, MIN_RETRAINING_ROUNDS = 5, 16


def _growth(dictionary: Dictionary, change: Addition) -> float:
    return change.ratings.size / int(dictionary.statistics["trained_ratings"])


class VariationalTrainer:
    def initial(self, settings: Settings, items: int) -> Dictionary:
        return Dictionary(settings, initial_noise(settings, items) * np.float32(0.1), {}, 0)

    def step_visits(self, settings: Settings, users: int) -> int:
        return users

    def train(self, dictionary: Dictionary, data: TrainingSet, first: int, last: int) -> Dictionary:
        training = Training(dictionary, data)
        training.run(-(-last // int(np.count_nonzero(data.rows.counts))) - dictionary.steps)
        return training.dictionary(resumable=training.rounds < dictionary.settings.passes)

    def update(self, dictionary: Dictionary, change: Addition) -> Dictionary:
        if not self.retrains(dictionary, change):
            with single_threaded_blas():
                return updated(dictionary, change)
        items, afresh = len(change.after.item_counts), _growth(dictionary, change) >= RETRAINING_GROWTH
        start = self.initial(dictionary.settings, items) if afresh else with_new_items(dictionary, items)
        training = Training(start, change.data)
        training.run(max(dictionary.settings.passes, MIN_RETRAINING_ROUNDS) if afresh else REFRESHING_ROUNDS)
        return training.dictionary()

    def retrains(self, dictionary: Dictionary, change: Addition) -> bool:
        return _growth(dictionary, change) >= REFRESHING_GROWTH

    def replace_ratings(self, dictionary: Dictionary, replacement: Replacement) -> Dictionary:
        with single_threaded_blas():
            return with_replaced(dictionary, replacement)

    def described(self, dictionary: Dictionary, before: Baseline, after: Baseline, ratings: Rows) -> Dictionary:
        with single_threaded_blas():
            return newcomers.described(dictionary, before, after, ratings)

    def is_quick_to_repeat(self, dictionary: Dictionary, ratings: Rows) -> bool:
        return False

    def check(self, dictionary: Dictionary) -> None:
        items, atoms = dictionary.matrix.shape
        Parameters(**dictionary.parameters).check(items, atoms + 1)

    def code(self, dictionary: Dictionary, baseline: Baseline, history: Rows) -> Coding:
        users = InferredUsers(dictionary, baseline, history)
        known, unit = users.parameters, np.float32(baseline.unit)
        means = users.rows.means[:, : len(history)] * unit
        user_offsets = means[0] + np.float32(baseline.mean)
        with_new_item = known.new_item[0] * unit + known.new_item[1:] @ means[1:]

        def offsets(targets: Rows) -> np.ndarray:
            biases = known.item_biases[targets.items] * unit
            if targets.size and targets.items.min() < 0:
                biases = np.where(targets.items < 0, targets.spread(with_new_item), biases)
            return biases + targets.spread(user_offsets)

        return Coding(pad_rows(means[1:].T), history.with_values(history.values - offsets(history)), offsets)

    def explain(
        self, dictionary: Dictionary, baseline: Baseline, history: Rows, item: int, weights: PredictionWeights
    ) -> tuple[np.ndarray, float]:
        """With the user's noise and penalty held fixed, their row is a sum of one term for each rating."""
        user = InferredUsers(dictionary, baseline, history)
        known, size, ratings = user.parameters, user.rows.size, user.ratings.values
        rated = item_means(dictionary, history.items).astype(float)
        biases, rated[:, 0] = rated[:, 0].copy(), 1
        readout = np.append(1, weights.estimate * dictionary.matrix[item]) + weights.residuals @ rated
        readout = unpacked(user.rows.covariances()[0], size) @ readout
        bias_moments = user.records[user.ratings.items, triangle_size(size) : triangle_size(size) + size]
        right_sides = (ratings[:, None] * rated - bias_moments) * (user.rows.weights[0] / known.noise)
        right_sides += known.implicit[history.items] @ known.precision / np.sqrt(history.size)
        shares = right_sides @ readout + weights.residuals * (biases - ratings)
        rest = known.item_biases[item] + readout @ known.precision @ user.count_means[:, 0]
        return baseline.unit * shares, float(baseline.mean + baseline.unit * rest)
