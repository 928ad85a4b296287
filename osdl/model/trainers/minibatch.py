"""What the trainers that learn from a stream of mini-batches share: the stream, and the paper's sparse coding."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.errors import DivergedError
from osdl.core.rows import Rows
from osdl.model.baseline import Baseline
from osdl.model.dictionary import Change, Coding, Dictionary, Mix, training_length
from osdl.model.settings import Settings

STREAM_USERS = 4096


@dataclass(frozen=True)
class Step:
    """A kernel with its own copy of the dictionary. `matrix` and `statistics` are views of what it writes."""

    kernel: Callable[..., None]
    state: tuple[np.ndarray, ...]
    work: np.ndarray
    matrix: np.ndarray
    statistics: Arrays


def initial_noise(settings: Settings, items: int) -> np.ndarray:
    return np.random.default_rng([settings.seed, 0]).standard_normal((items, settings.structure.atoms), np.float32)


def _visits(rows: Rows, seed: int, origin: int, first: int, last: int) -> Iterator[np.ndarray]:
    """Mini-batches run on from one seeded pass into the next. Another `origin` gives other shuffles."""
    users = np.flatnonzero(rows.counts)
    for number in range(first // len(users), -(-last // len(users))):
        order = np.random.default_rng([seed, 1, origin, number]).permutation(users)
        yield order[max(first - number * len(users), 0) : last - number * len(users)]


class MinibatchTrainer(ABC):
    @abstractmethod
    def prepare(self, dictionary: Dictionary, baseline: Baseline) -> Step: ...

    def new_item_curvature(self, dictionary: Dictionary, baseline: Baseline) -> np.ndarray | float:
        return 0.0

    def step_visits(self, settings: Settings, users: int) -> int:
        return settings.batch_size

    def train(self, dictionary: Dictionary, rows: Rows, baseline: Baseline, first: int, last: int) -> Dictionary:
        order = np.concatenate(list(_visits(rows, dictionary.settings.seed, 0, first, last)))
        return self.learn(dictionary, rows, order, baseline)

    def update(self, dictionary: Dictionary, change: Change) -> Dictionary:
        settings, rows = dictionary.settings, change.affected
        if added := len(change.after.item_counts) - len(dictionary.matrix):
            grow = [(0, added), (0, 0)]
            grown = {name: np.pad(array, grow[: array.ndim]) for name, array in dictionary.statistics.items()}
            grown["curvature"][-added:] = self.new_item_curvature(dictionary, change.before)
            dictionary = Dictionary(settings, np.pad(dictionary.matrix, grow), grown, dictionary.steps)
        visits = _visits(rows, settings.seed, dictionary.steps, 0, training_length(rows, settings))
        return self.learn(dictionary, rows, np.concatenate(list(visits)), change.after)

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
        self, dictionary: Dictionary, baseline: Baseline, history: Rows, item: int, mix: Mix
    ) -> tuple[np.ndarray, float]:
        """With the last round's ridge weights held fixed, the code is linear in the centred ratings."""
        coding = self.code(dictionary, baseline, history)
        rated = dictionary.matrix[history.items].astype(float)
        ridge = np.diag(1 / dictionary.coder.last_ridge_weights(dictionary.padded, coding.centred))
        pull = mix.estimate * dictionary.matrix[item] + mix.residuals @ rated
        shares = (rated @ np.linalg.solve(rated.T @ rated + ridge, pull) - mix.residuals) * coding.centred.values
        return shares, float(coding.offsets(Rows.single(item))[0])
