"""The terms of a prediction, for given users and target items, from which any neighbour correction follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.kernels.neighbours import estimate, neighbour_means, neighbour_scratch
from osdl.ratings.user_statistics import UserStatistics

# A similarity ("S1" or "S2") with its β.
Weighting = tuple[str, float]


@dataclass(frozen=True)
class Terms:
    """For each target, prediction = offset + γ0 · estimate + γ1 · neighbours[weighting]."""

    offset: np.ndarray
    estimate: np.ndarray
    neighbours: dict[Weighting, np.ndarray]

    @classmethod
    def allocate(cls, size: int, weightings: Sequence[Weighting]) -> "Terms":
        offset, estimates, *means = np.empty((2 + len(weightings), size), np.float32)
        return cls(offset, estimates, dict(zip(weightings, means, strict=True)))

    def fill(self, first: int, part: "Terms") -> None:
        where = slice(first, first + len(part.offset))
        self.offset[where], self.estimate[where] = part.offset, part.estimate
        for weighting, means in part.neighbours.items():
            self.neighbours[weighting][where] = means


class CodedUsers:
    """A block of users with their codes, from which any of their items can be predicted."""

    def __init__(self, dictionary: Dictionary, baseline: Baseline, history: Rows) -> None:
        self.dictionary, self.baseline, self.history = dictionary, baseline, history
        self.coding = dictionary.trainer.code(dictionary, baseline, history)

    @cached_property
    def residuals(self) -> np.ndarray:
        """For each of the users' ratings, the estimate minus the rating, which is the paper's sign."""
        return self._estimate(self.history) - self.coding.centred.values

    def _estimate(self, targets: Rows) -> np.ndarray:
        estimates = np.empty(targets.size, np.float32)
        estimate(self.dictionary.padded, self.coding.codes, targets.starts, targets.items, estimates)
        return estimates

    def terms(self, targets: Rows, weightings: Sequence[Weighting]) -> Terms:
        history, (directions, norms) = self.history, self.dictionary.directions
        ordered = sorted(weightings)
        means = np.zeros((len(ordered), targets.size), np.float32)
        if means.size:
            neighbour_means(
                directions,
                norms,
                self.dictionary.coder.atoms,
                history.starts,
                history.items,
                self.residuals,
                targets.starts,
                np.where(targets.items < 0, np.int32(len(norms) - 1), targets.items),
                np.array([beta for similarity, beta in ordered if similarity == "S1"], np.float32),
                np.array([beta for similarity, beta in ordered if similarity == "S2"], np.float32),
                means,
                neighbour_scratch(directions.shape[1], int(history.counts.max())),
            )
        return Terms(self.coding.offsets(targets), self._estimate(targets), dict(zip(ordered, means, strict=True)))

    @cached_property
    def statistics(self) -> UserStatistics:
        return UserStatistics.of(self.history, self.residuals, self.baseline)
