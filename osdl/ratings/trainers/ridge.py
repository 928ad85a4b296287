"""The online trainer for long-tailed catalogues: a ridge penalty replaces the unit-ball constraint."""

import numpy as np

from osdl.kernels.simd import aligned_zeros, pad_rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Addition, Dictionary
from osdl.ratings.kernels.coding import prior_strength
from osdl.ratings.kernels.learning import learn_with_ridge
from osdl.ratings.settings import Settings
from osdl.ratings.trainers.minibatch import MinibatchTrainer, Step, initial_noise


class RidgeTrainer(MinibatchTrainer):
    def initial(self, settings: Settings, items: int) -> Dictionary:
        noise = initial_noise(settings, items)
        statistics = {"curvature": np.zeros_like(noise), "last_step": np.zeros(items, np.int64)}
        return Dictionary(settings, noise * np.float32(0.1 * settings.ridge**0.5), statistics, 0)

    def update(self, dictionary: Dictionary, change: Addition) -> Dictionary:
        """In a stream, only the items with a new rating move.

        The most active users come up in nearly every refresh. If their old ratings were learned again each time, they
        would soon outweigh everyone else's.
        """
        updated = super().update(dictionary, change)
        if change.is_streamed:
            kept = np.setdiff1d(np.arange(len(dictionary.matrix)), change.new.items)
            updated.matrix[kept] = dictionary.matrix[kept]
            for name, array in updated.statistics.items():
                array[kept] = dictionary.statistics[name][kept]
        return updated

    def penalty_curvature(self, dictionary: Dictionary, item_counts: np.ndarray) -> np.ndarray:
        """The damping of the kernel's own steps."""
        return prior_strength.py_func(dictionary.settings.ridge, item_counts[:, None]) / 2

    def prepare(self, dictionary: Dictionary, baseline: Baseline) -> Step:
        matrix, curvature = pad_rows(dictionary.padded), pad_rows(dictionary.statistics["curvature"])
        last_step, atoms = dictionary.statistics["last_step"].copy(), dictionary.coder.atoms
        return Step(
            kernel=learn_with_ridge,
            state=(matrix, curvature, last_step, baseline.item_counts),
            work=aligned_zeros(dictionary.settings.batch_size * matrix.shape[1]),
            matrix=matrix[:, :atoms],
            statistics={"curvature": curvature[:, :atoms], "last_step": last_step},
        )
