"""The dictionary, and what a trainer must be able to do with one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pkgutil import resolve_name
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.model.baseline import Baseline
from osdl.model.coding import Coder
from osdl.model.kernels.simd import aligned_zeros, pad_rows
from osdl.model.registry import TRAINERS
from osdl.model.settings import Settings


@dataclass(frozen=True)
class Coding:
    """Some users' padded codes. `offsets` gives, for their targets, what the dictionary's estimate is added to."""

    codes: np.ndarray
    centred: Rows
    offsets: Callable[[Rows], np.ndarray]


class Trainer(Protocol):
    """No method changes the dictionary that it is given. Progress counts visits: one user, once."""

    def initial(self, settings: Settings, items: int) -> "Dictionary": ...

    def step_visits(self, settings: Settings, users: int) -> int:
        """A training that is cut at a multiple of this gives the same dictionary as an unbroken one."""

    def train(self, dictionary: "Dictionary", rows: Rows, baseline: Baseline, first: int, last: int) -> "Dictionary":
        """Learn from visits `first` to `last`."""

    def update(self, dictionary: "Dictionary", change: "Change") -> "Dictionary":
        """Go on learning after training has ended."""

    def check(self, dictionary: "Dictionary") -> None:
        """Raise ValueError if stored arrays have shapes that would send the kernels astray."""

    def code(self, dictionary: "Dictionary", baseline: Baseline, history: Rows) -> Coding: ...

    def explain(
        self, dictionary: "Dictionary", baseline: Baseline, history: Rows, item: int, mix: "Mix"
    ) -> tuple[np.ndarray, float]:
        """What each of one user's ratings adds to a prediction, and the part that comes from none of them."""


@dataclass(frozen=True)
class Change:
    """New ratings. `new` and `ratings`, which includes them, have a row for every user."""

    new: Rows
    ratings: Rows
    before: Baseline
    after: Baseline

    def __post_init__(self) -> None:
        # A copy, so that what trainers cache on it ends with the update rather than with the model.
        object.__setattr__(self, "ratings", replace(self.ratings))

    @cached_property
    def affected(self) -> Rows:
        """All the ratings of the users who have a new one."""
        return self.ratings.take(np.flatnonzero(self.new.counts))


@dataclass(frozen=True)
class Mix:
    """A prediction is its offset + `estimate` · the dictionary's estimate + `residuals` · the user's residuals."""

    estimate: float
    residuals: np.ndarray


class Dictionary:
    """`matrix` is items × atoms. Predicting also needs the trainer's `parameters`, and learning its `statistics`."""

    parameters: Any = MappingProxyType({})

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


def train(
    dictionary: Dictionary, rows: Rows, baseline: Baseline, first: int = 0, last: int | None = None
) -> Dictionary:
    """Learn from visits `first` to `last`, by default from all."""
    last = training_length(rows, dictionary.settings) if last is None else last
    return dictionary.trainer.train(dictionary, rows, baseline, first, last) if last > first else dictionary
