"""The dictionary, and the statistics with which it goes on learning."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from osdl.errors import DivergedError
from osdl.model.baseline import Baseline
from osdl.model.coding import Coder
from osdl.model.kernels.learning import learn_in_ball, learn_with_ridge, learning_scratch
from osdl.model.kernels.simd import aligned_zeros, pad_rows, padded_size
from osdl.model.rows import Rows
from osdl.model.settings import Settings

STREAM_USERS = 4096
# A new item's curvature starts as that of this many ratings. From 0, its first rating would be fitted
# exactly, and the projection onto the ball would then shrink every other item's entries.
NEW_ITEM_RATINGS = 20


class Dictionary:
    """`matrix` is items × atoms, as are the statistics. Without statistics it predicts but cannot learn."""

    def __init__(self, settings: Settings, matrix: np.ndarray, statistics: dict[str, np.ndarray], steps: int) -> None:
        self.settings, self.statistics, self.steps = settings, statistics, steps
        self.padded = pad_rows(matrix)
        self.coder = Coder(settings.structure, settings.kappa, settings.eta, settings.ridge)

    @classmethod
    def initial(cls, settings: Settings, items: int) -> "Dictionary":
        shape = (items, settings.structure.atoms)
        noise = np.random.default_rng([settings.seed, 0]).standard_normal(shape, np.float32)
        statistics: dict[str, np.ndarray] = {"curvature": np.zeros(shape, np.float32)}
        if settings.ridge:
            statistics["last_step"] = np.zeros(items, np.int64)
            return cls(settings, noise * np.float32(0.1 * settings.ridge**0.5), statistics, 0)
        statistics["gradient"] = np.zeros(shape, np.float32)
        return cls(settings, noise / np.linalg.norm(noise, axis=0), statistics, 0)

    @property
    def matrix(self) -> np.ndarray:
        return self.padded[:, : self.coder.atoms]

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows at unit length, and their lengths. One more row, of zeros, stands for unknown items."""
        norms = np.append(np.sqrt(np.einsum("ij,ij->i", self.padded, self.padded)), np.float32(0))
        norms[norms < 1e-15] = 0
        directions = aligned_zeros(len(norms), self.padded.shape[1])
        np.divide(self.padded, norms[:-1, None], out=directions[:-1], where=norms[:-1, None] > 0)
        return directions, norms

    def with_new_items(self, count: int, item_counts: np.ndarray) -> "Dictionary":
        if not count:
            return self
        grown = {name: np.pad(array, [(0, count), (0, 0)][: array.ndim]) for name, array in self.statistics.items()}
        if not self.settings.ridge:
            per_rating = (
                self.statistics["curvature"].sum(axis=0, dtype=np.float64) / item_counts.sum() * (1 + self.settings.rho)
            )
            grown["curvature"][-count:] = NEW_ITEM_RATINGS * per_rating
        return Dictionary(self.settings, np.pad(self.matrix, [(0, count), (0, 0)]), grown, self.steps)

    def learn(self, rows: Rows, order: np.ndarray, baseline: Baseline) -> "Dictionary":
        """The dictionary after mini-batches of the users in `order`. This one stays as it is."""
        settings, atoms, items = self.settings, self.coder.atoms, len(self.padded)
        if settings.ridge:
            matrix, curvature = pad_rows(self.padded), pad_rows(self.statistics["curvature"])
            last_step = self.statistics["last_step"].copy()
            kernel, state = learn_with_ridge, (matrix, curvature, last_step, baseline.item_counts)
            work = aligned_zeros(settings.batch_size * matrix.shape[1])
            statistics = {"curvature": curvature[:, :atoms], "last_step": last_step}
        else:
            matrix = aligned_zeros(padded_size(items), padded_size(atoms))
            matrix[:items] = self.padded
            by_atom = {name: pad_rows(array.T) for name, array in self.statistics.items()}
            kernel, state = (
                learn_in_ball,
                (matrix, pad_rows(matrix.T), by_atom["curvature"], by_atom["gradient"]),
            )
            work = learning_scratch(items, atoms, settings.batch_size)
            statistics = {name: array[:, :items].T for name, array in by_atom.items()}

        steps, scratch = self.steps, self.coder.scratch()
        block_users = STREAM_USERS // settings.batch_size * settings.batch_size
        for first in range(0, len(order), block_users):
            block = baseline.centre(rows.take(order[first : first + block_users]), settings.centering)
            kernel(
                *state,
                block.arrays,
                self.coder.penalty,
                settings.batch_size,
                settings.rho,
                steps,
                work,
                scratch,
            )
            steps += -(-len(block) // settings.batch_size)
            if not (np.isfinite(matrix).all() and np.isfinite(statistics["curvature"]).all()):
                raise DivergedError(
                    f"Training diverged within {steps:,} mini-batches. Try another kappa, or rescale the ratings."
                )
        return Dictionary(settings, matrix[:items, :atoms], statistics, steps)


def _visits(users: np.ndarray, settings: Settings, origin: int, first: int, last: int) -> Iterator[np.ndarray]:
    for number in range(first // len(users), -(-last // len(users))):
        order = np.random.default_rng([settings.seed, 1, origin, number]).permutation(users)
        yield order[max(first - number * len(users), 0) : last - number * len(users)]


def training_length(rows: Rows, settings: Settings) -> int:
    """How many users a whole training visits, over all its passes."""
    return int(np.count_nonzero(rows.counts)) * settings.passes


def train(
    dictionary: Dictionary,
    rows: Rows,
    baseline: Baseline,
    first: int = 0,
    last: int | None = None,
    origin: int = 0,
) -> Dictionary:
    """Learn from visits `first` to `last` of the seeded stream of passes, by default from all.

    Mini-batches run on from one pass into the next, so a training that is cut at a multiple of the batch size
    gives the same dictionary. Another `origin` gives another shuffle.
    """
    last = training_length(rows, dictionary.settings) if last is None else last
    if last <= first:
        return dictionary
    order = np.concatenate(list(_visits(np.flatnonzero(rows.counts), dictionary.settings, origin, first, last)))
    return dictionary.learn(rows, order, baseline)
