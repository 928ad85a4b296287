"""The dictionary D, and the interface of the trainers that learn it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pkgutil import resolve_name
from types import MappingProxyType
from typing import Any, Protocol, TypeVar

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.kernels.simd import aligned_zeros, pad_rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.coding import Coder
from osdl.ratings.registry import TRAINERS
from osdl.ratings.settings import Settings

Derived = TypeVar("Derived")


@dataclass(frozen=True)
class Coding:
    """The codes of some users, padded for the kernels, and the centred ratings that they were fitted to.

    `offsets` gives, for any targets of those users, what the dictionary's estimate is added to.
    """

    codes: np.ndarray
    centred: Rows
    offsets: Callable[[Rows], np.ndarray]


class TrainingSet:
    """Training ratings with their baseline, and a cache of preprocessing that all trainings on them share."""

    def __init__(self, rows: Rows, baseline: Baseline) -> None:
        self.rows, self.baseline = baseline.features.profiled(rows), baseline
        self._derived: dict[Callable[..., Any], Any] = {}
        self._lock = threading.Lock()

    def derived(self, derive: Callable[[Rows, Baseline], Derived]) -> Derived:
        with self._lock:
            if derive not in self._derived:
                self._derived[derive] = derive(self.rows, self.baseline)
            return self._derived[derive]

    def train(self, dictionary: "Dictionary", first: int = 0, last: int | None = None) -> "Dictionary":
        """The dictionary after training on visits `first` to `last`, by default on all. See `Trainer`."""
        last = training_length(self.rows, dictionary.settings) if last is None else last
        return dictionary.trainer.train(dictionary, self, first, last) if last > first else dictionary


class Trainer(Protocol):
    """An algorithm that learns a dictionary. No method changes the dictionary that it is given.

    Progress is counted in *visits*: one visit is one user in one pass.
    """

    def initial(self, settings: Settings, items: int) -> "Dictionary": ...

    def step_visits(self, settings: Settings, users: int) -> int:
        """The visits in one step. Training can pause at any multiple of this, without changing its result."""

    def train(self, dictionary: "Dictionary", data: TrainingSet, first: int, last: int) -> "Dictionary":
        """Learn from visits `first` to `last`."""

    def update(self, dictionary: "Dictionary", change: "Addition") -> "Dictionary":
        """Update a trained dictionary incrementally, with new ratings."""

    def retrains(self, dictionary: "Dictionary", change: "Addition") -> bool:
        """Whether `update` goes over all the ratings."""

    def replace_ratings(self, dictionary: "Dictionary", replacement: "Replacement") -> "Dictionary":
        """Move the dictionary to about where it would be if it had learned the new values in place of the old."""

    def described(self, dictionary: "Dictionary", before: Baseline, after: Baseline, ratings: Rows) -> "Dictionary":
        """Adapt the dictionary, without training, to the features of `after` and to its new, unrated items."""

    def is_quick_to_repeat(self, dictionary: "Dictionary", ratings: Rows) -> bool:
        """Whether to train afresh on `ratings` rather than call `replace_ratings`."""

    def check(self, dictionary: "Dictionary") -> None:
        """Raise ValueError if stored arrays have shapes that would make the kernels read out of bounds."""

    def code(self, dictionary: "Dictionary", baseline: Baseline, history: Rows) -> Coding: ...

    def explain(
        self, dictionary: "Dictionary", baseline: Baseline, history: Rows, item: int, weights: "PredictionWeights"
    ) -> tuple[np.ndarray, float]:
        """What each of one user's ratings adds to a prediction, and the part that comes from none of them."""


@dataclass(frozen=True)
class Addition:
    """An update that adds ratings of new user-item pairs, with the baselines from before and after it.

    `new` and `ratings`, which includes them, have a row for every user. `is_streamed` says that they came in small
    batches, so many more such updates are to be expected.
    """

    new: Rows
    ratings: Rows
    before: Baseline
    after: Baseline
    is_streamed: bool = False
    data: TrainingSet = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", TrainingSet(self.ratings, self.after))

    @cached_property
    def affected(self) -> Rows:
        """All the ratings of the users who have a new one."""
        return self.data.rows.take(np.flatnonzero(self.new.counts))


@dataclass(frozen=True, kw_only=True)
class Replacement:
    """An update that corrects ratings which were already learned, with the baselines from before and after it.

    `old` and `new` have all the ratings of the affected users. `ratings` has a row for every user, with the new values.
    """

    old: Rows
    new: Rows
    ratings: Rows
    before: Baseline
    after: Baseline


@dataclass(frozen=True)
class PredictionWeights:
    """A prediction is its offset + `estimate` · the dictionary's estimate + `residuals` · the user's residuals."""

    estimate: float
    residuals: np.ndarray


class Dictionary:
    """The paper's D, as `matrix` (items × atoms), with its settings and its trainer's state.

    Predicting also needs the trainer's `parameters`, and further learning needs its `statistics`. `steps` counts the
    mini-batches or rounds so far.
    """

    parameters: Any = MappingProxyType({})  # for pickles that have none

    def __init__(
        self, settings: Settings, matrix: np.ndarray, statistics: Arrays, steps: int, parameters: Arrays | None = None
    ) -> None:
        self.settings, self.statistics, self.steps, self.parameters = settings, statistics, steps, parameters or {}
        self.padded = pad_rows(matrix)
        self.coder = Coder(settings.structure, settings.kappa, settings.eta, settings.ridge)

    @classmethod
    def initial(cls, settings: Settings, items: int) -> "Dictionary":
        return trainer_of(settings).initial(settings, items)

    @property
    def trainer(self) -> Trainer:
        return trainer_of(self.settings)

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

    def without_statistics(self) -> "Dictionary":
        return Dictionary(self.settings, self.matrix, {}, self.steps, self.parameters)


@cache
def _trainer_named(name: str) -> Trainer:
    return resolve_name(TRAINERS[name])()


def trainer_of(settings: Settings) -> Trainer:
    return _trainer_named("ridge" if settings.trainer == "online" and settings.ridge else settings.trainer)


def training_length(rows: Rows, settings: Settings) -> int:
    """How many users a whole training visits, over all its passes."""
    return int(np.count_nonzero(rows.counts)) * settings.passes
