"""The reranker, which turns ranking features into log(chance of choosing) + power · log(chance of liking)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays

# Users fall into bands by the length of their history. The reranker goes astray in a band of which it saw too few.
_BAND_STARTS, _BAND_USERS = np.array([1, 3, 6, 12]), 50


@dataclass(frozen=True, kw_only=True)
class Reranker:
    """A softmax regression with a small network beside it, and for ratings a logistic regression of liking.

    Attributes:
        centre, spread: what standardises each feature.
        choice: the softmax regression's weights.
        liking, liking_offset, power: the logistic regression, and the exponent of its chance.
        hidden, hidden_offsets, output: the network, which has one layer of rectified units.
        band_users: how many training queries there were in each band of history length.
    """

    centre: np.ndarray
    spread: np.ndarray
    choice: np.ndarray
    liking: np.ndarray
    liking_offset: np.ndarray
    power: np.ndarray
    hidden: np.ndarray
    hidden_offsets: np.ndarray
    output: np.ndarray
    band_users: np.ndarray

    @classmethod
    def prior(cls, names: Sequence[str]) -> Self:
        """One that has learned nothing: the retrieval score times a logistic function of the predicted rating."""
        count, named = len(names), np.array(names)
        return cls(
            centre=np.zeros(count, np.float32),
            spread=np.ones(count, np.float32),
            choice=(named == "relevance").astype(np.float32),
            liking=2 * (named == "predicted_rating.margin").astype(np.float32),
            liking_offset=np.array(0.5, np.float32),
            power=np.array(1, np.float32),
            hidden=np.zeros((count, 0), np.float32),
            hidden_offsets=np.zeros(0, np.float32),
            output=np.zeros(0, np.float32),
            band_users=np.zeros(len(_BAND_STARTS) + 1, np.int64),
        )

    def has_learned_for(self, history_sizes: np.ndarray) -> np.ndarray:
        """For each user, whether it learned from enough users with a history about as long."""
        return self.band_users[bands_of(history_sizes)] >= _BAND_USERS

    def logarithms(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the chance of choosing, up to a constant for each user, and of the chance of liking."""
        hidden = standard @ self.hidden
        hidden += self.hidden_offsets
        choice = standard @ self.choice + np.maximum(hidden, 0, out=hidden) @ self.output
        return choice, -np.logaddexp(0, -(standard @ self.liking + self.liking_offset))

    def scores(self, features: np.ndarray) -> np.ndarray:
        choice, liking = self.logarithms((features - self.centre) / self.spread)
        return choice + self.power * liking

    @classmethod
    def from_arrays(cls, arrays: Arrays, names: Sequence[str]) -> Self:
        reranker, width = cls(**arrays), len(arrays["output"])
        shapes = {name: array.shape for name, array in vars(cls.prior(names)).items()}
        shapes |= {"hidden": (len(names), width), "hidden_offsets": (width,), "output": (width,)}
        if {name: array.shape for name, array in arrays.items()} != shapes:
            raise ValueError("the reranker does not fit its features")
        return reranker


def bands_of(history_sizes: np.ndarray) -> np.ndarray:
    return np.searchsorted(_BAND_STARTS, history_sizes, side="right")
