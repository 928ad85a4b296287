"""What a trained variational dictionary keeps, and how it codes users with it."""

from dataclasses import dataclass, fields

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.kernels.posterior import triangle_size
from osdl.ratings.trainers.variational.features import COUNT_FEATURES, count_features, count_summaries, standardised
from osdl.ratings.trainers.variational.posteriors import Posteriors, fill_tiles
from osdl.ratings.trainers.variational.users import solve_users

# Items with about as many ratings share one covariance. That predicts as well as one each, in a far smaller file.
LEVELS, _LEVELS_AN_OCTAVE = 80, 3


def count_levels(counts: np.ndarray) -> np.ndarray:
    return np.minimum(np.log2(counts + 1.0) * _LEVELS_AN_OCTAVE + 0.25, LEVELS - 1).astype(np.int64)


@dataclass(frozen=True)
class Parameters:
    """What a variational dictionary needs to predict, besides its matrix: item biases, covariances and the prior.

    A user's prior mean is `count_map` · count features + the sum of their items' `implicit` rows / √count + their user
    features · `profile_map`. With no ratings, it is `new_user` + their user features · `newcomer_map`.
    """

    item_biases: np.ndarray
    item_log_counts: np.ndarray
    implicit: np.ndarray
    covariances: np.ndarray
    count_map: np.ndarray
    count_ranges: np.ndarray
    precision: np.ndarray
    noise: np.ndarray
    new_user: np.ndarray
    new_item: np.ndarray
    profile_map: np.ndarray | None = None
    newcomer_map: np.ndarray | None = None

    def to_arrays(self) -> Arrays:
        return {name: np.array(x, np.float32, order="C") for name, x in vars(self).items() if x is not None}

    def check(self, items: int, size: int) -> None:
        shapes = [(items,), (items,), (items, size), (LEVELS, triangle_size(size)), (size, COUNT_FEATURES), (4, 2)]
        for field, shape in zip(fields(self)[:-2], [*shapes, (size, size), (), (size,), (size,)], strict=True):
            array = getattr(self, field.name)
            if array.shape != shape or array.dtype != np.float32:
                raise ValueError(f"{field.name} does not fit the dictionary")
        if any(each is not None and each.shape[1:] != (size,) for each in (self.profile_map, self.newcomer_map)):
            raise ValueError("the maps of profiles do not fit the dictionary")


def item_means(dictionary: Dictionary, items: np.ndarray | slice) -> np.ndarray:
    return np.concatenate([dictionary.parameters["item_biases"][items][:, None], dictionary.matrix[items]], axis=1)


class InferredUsers:
    """Fold-in: users' posteriors from their ratings, with the items held fixed."""

    def __init__(self, dictionary: Dictionary, baseline: Baseline, history: Rows) -> None:
        self.parameters = known = Parameters(**dictionary.parameters)
        items, indices = _distinct(history.items, len(known.item_biases))
        levels = count_levels(baseline.item_counts[items])
        self.records = Posteriors.of(item_means(dictionary, items), known.covariances[levels]).to_records()
        self.ratings = standardised(Rows(history.starts, indices, history.values), baseline)

        features = count_features(count_summaries(history, known.item_log_counts), known.count_ranges)
        self.count_means = known.count_map @ features
        is_new = (counts := history.counts) == 0
        self.count_means[:, is_new] = known.new_user[:, None]
        for weights, applies in ((known.profile_map, ~is_new), (known.newcomer_map, is_new)):
            if (from_features := baseline.features.from_profiles(history, weights)) is not None:
                self.count_means += from_features.T * applies
        implicit = history.sum_rows(known.implicit).T / np.sqrt(np.maximum(counts, 1))
        self.rows = Posteriors(len(history), len(known.precision))
        solve_users(
            self.rows,
            self.rows.evidence(self.ratings, self.records),
            fill_tiles(counts),
            float(known.noise),
            known.precision,
            fill_tiles(self.count_means + implicit),
            dictionary.settings,
        )


def _distinct(items: np.ndarray, catalogue: int) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, without the sort where a table is cheaper."""
    if len(items) * 16 < catalogue:
        if (items[1:] > items[:-1]).all():  # as one user's are
            return items, np.arange(len(items), dtype=np.int32)
        distinct, indices = np.unique(items, return_inverse=True)
        return distinct, indices.astype(np.int32)
    present = np.bincount(items, minlength=catalogue) > 0
    return np.flatnonzero(present), (present.cumsum(dtype=np.int32) - 1)[items]
