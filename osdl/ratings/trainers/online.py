"""The paper's trainer: block-coordinate descent on atoms that stay in the unit ball."""

import numpy as np

from osdl.kernels.simd import aligned_zeros, pad_rows, padded_size
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.kernels.learning import learn_in_ball, learning_scratch
from osdl.ratings.settings import Settings
from osdl.ratings.trainers.minibatch import MinibatchTrainer, Step, initial_noise

# A new item's curvature starts as that of this many ratings. From 0, its first rating would be fitted
# exactly, and the projection onto the ball would then shrink every other item's entries.
NEW_ITEM_RATINGS = 20


def _multipliers(dictionary: Dictionary) -> np.ndarray:
    """The Lagrange multipliers of the unit-ball constraints: for each atom, the remaining gradient along it."""
    # In one order, so that a model in memory and one from a file round alike.
    gradient = np.ascontiguousarray(dictionary.statistics["gradient"], float)
    return np.maximum((gradient * dictionary.matrix).sum(axis=0), 0)


class OnlineTrainer(MinibatchTrainer):
    def initial(self, settings: Settings, items: int) -> Dictionary:
        noise = initial_noise(settings, items)
        statistics = {"curvature": np.zeros_like(noise), "gradient": np.zeros_like(noise)}
        return Dictionary(settings, noise / np.linalg.norm(noise, axis=0), statistics, 0)

    def penalty_curvature(self, dictionary: Dictionary, item_counts: np.ndarray) -> np.ndarray:
        return _multipliers(dictionary)

    def with_step(self, dictionary: Dictionary, step: np.ndarray) -> Dictionary:
        """The dictionary plus `step`. The stored gradient moves too, or the next mini-batch would undo the step."""
        matrix, statistics = dictionary.matrix + step, dict(dictionary.statistics)
        statistics["gradient"] = statistics["gradient"] + (_multipliers(dictionary) * step).astype(np.float32)
        matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1)
        return Dictionary(dictionary.settings, matrix, statistics, dictionary.steps)

    def new_item_curvature(self, dictionary: Dictionary, baseline: Baseline) -> np.ndarray:
        total = dictionary.statistics["curvature"].sum(axis=0, dtype=np.float64)
        return NEW_ITEM_RATINGS * (total / baseline.item_counts.sum() * (1 + dictionary.settings.rho))

    def prepare(self, dictionary: Dictionary, baseline: Baseline) -> Step:
        items, atoms = dictionary.matrix.shape
        matrix = aligned_zeros(padded_size(items), padded_size(atoms))
        matrix[:items] = dictionary.padded
        by_atom = {name: pad_rows(array.T) for name, array in dictionary.statistics.items()}
        return Step(
            kernel=learn_in_ball,
            state=(matrix, pad_rows(matrix.T), by_atom["curvature"], by_atom["gradient"]),
            work=learning_scratch(items, atoms, dictionary.settings.batch_size),
            matrix=matrix[:items, :atoms],
            statistics={name: array[:, :items].T for name, array in by_atom.items()},
        )
