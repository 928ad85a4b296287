"""Cold start: the rows of items and users that have features but no ratings, by regression on those with both."""

from dataclasses import replace

import numpy as np

from osdl.core.rows import Rows, spans
from osdl.features.dense import DenseFeatures
from osdl.ratings.baseline import Baseline
from osdl.ratings.coding import BLOCK_USERS
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.trainers.variational.model import InferredUsers, Parameters, item_means
from osdl.ratings.trainers.variational.updating import with_new_items


def newcomer_map(profiles: DenseFeatures, indices: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The weights from a cold-start user's features to their row. `means` are the rows of the users at `indices`."""
    return profiles.regression(indices, means, np.ones(len(indices)))[0]


def described(dictionary: Dictionary, before: Baseline, after: Baseline, ratings: Rows) -> Dictionary:
    """The dictionary, adapted without training to the features of `after` and to its new, unrated items."""
    dictionary = with_new_items(dictionary, len(after.item_counts))
    items, users = after.features.items, after.features.users
    known, means = Parameters(**dictionary.parameters), item_means(dictionary, slice(None))
    if items is not None and items is not before.features.items:
        means = items.with_newcomers(means, after.item_counts)
        known = replace(known, item_biases=means[:, 0].copy())
    if users is not None and users is not (old := before.features.users):
        indices = users.examples(ratings.counts)
        if old is not None and known.profile_map is not None and old.encoding != users.encoding:
            same = np.linalg.lstsq(users.at(indices), old.at(indices) @ known.profile_map, rcond=1e-4)[0]
            known = replace(known, profile_map=same.astype(np.float32))
        dictionary.parameters = replace(known, newcomer_map=None).to_arrays()
        inferred = _user_means(dictionary, after, ratings.take(indices))
        known = replace(known, newcomer_map=newcomer_map(users, indices, inferred))
    return Dictionary(dictionary.settings, means[:, 1:], dictionary.statistics, dictionary.steps, known.to_arrays())


def _user_means(dictionary: Dictionary, baseline: Baseline, history: Rows) -> np.ndarray:
    blocks = map(history.span, spans(history.starts, BLOCK_USERS, history.size))
    means = [InferredUsers(dictionary, baseline, block).rows.means[:, : len(block)].T for block in blocks]
    return np.concatenate([np.zeros((0, dictionary.coder.atoms + 1), np.float32), *means])
