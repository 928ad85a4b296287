"""Embeddings for use outside osdl: a vector for each item and each user, whose dot product ranks the user's items."""

from typing import cast

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows, spans
from osdl.model.state import State
from osdl.ranking.ranker import Ranker
from osdl.ranking.sparse import dense_product, repeated
from osdl.ratings.coding import BLOCK_USERS
from osdl.ratings.predictors.base import BLOCK_ENTRIES, Predictor
from osdl.ratings.predictors.blend import BlendPredictor
from osdl.ratings.predictors.rating import RatingPredictor


def item_vectors(state: State) -> np.ndarray:
    """For ratings: the rows of each dictionary, the item's bias, and 1. An item that awaits learning is average."""
    if not (predictor := state.parameters.predictor):
        svd, count = state.svd, len(state.items)
        return svd.matrix[:count] / svd.scales[:count, None]
    parts = [weight * member.correction.gamma0 * member.dictionary.matrix for member, weight in _members(predictor)]
    biases = _offsets(predictor, _reference_user(predictor), np.arange(state.parameters.catalogue))
    learned = np.column_stack([*parts, biases, np.ones(len(biases))]).astype(np.float32)
    return np.vstack([learned, np.tile(learned.mean(axis=0), (len(state.items) - len(learned), 1))])


def user_vectors(state: State) -> np.ndarray:
    """For ratings: the user's code in each dictionary, 1, and the user's bias."""
    histories, predictor = state.profiled(state.store.whole), state.parameters.predictor
    blocks = list(spans(histories.starts, BLOCK_USERS, BLOCK_ENTRIES))
    if not blocks:
        return item_vectors(state)[:0]
    if not predictor:
        return np.vstack([_of_events(state, histories.span(block)) for block in blocks])
    histories = histories.where(histories.items < state.parameters.catalogue)
    return np.vstack([_of_ratings(predictor, histories.span(block)) for block in blocks])


def _of_events(state: State, histories: Histories) -> np.ndarray:
    svd, pairs = state.svd, cast(Ranker, state.ranker).generator.users(histories, None).weighted
    return dense_product(pairs.with_values(pairs.values * svd.scales[pairs.items]), svd.matrix)


def _members(predictor: Predictor) -> list[tuple[RatingPredictor, float]]:
    if isinstance(predictor, BlendPredictor):
        return list(zip(predictor.members, predictor.weights, strict=True))
    return [(cast(RatingPredictor, predictor), 1.0)]


def _reference_user(predictor: Predictor) -> Rows:
    """A user with one mean rating. An offset is an item's bias plus a user's, so theirs give the items' biases."""
    return Rows.single(_reference_item(predictor)).with_values(np.array([predictor.baseline.mean]))


def _reference_item(predictor: Predictor) -> int:
    return int(predictor.baseline.item_counts.argmax())


def _offsets(predictor: Predictor, histories: Rows, items: np.ndarray) -> np.ndarray:
    """For each user and each of `items`, what the dictionaries' estimates are added to."""
    targets, members = repeated(items, len(histories)), _members(predictor)
    offsets = (1 - sum(weight for _, weight in members)) * predictor.baseline.predict(histories, targets)
    return offsets + sum(weight * member.code(histories).coding.offsets(targets) for member, weight in members)


def _of_ratings(predictor: Predictor, histories: Histories) -> np.ndarray:
    item = np.array([_reference_item(predictor)])
    codes = [each.code(histories).coding.codes[:, : each.dictionary.coder.atoms] for each, _ in _members(predictor)]
    biases = _offsets(predictor, histories, item) - _offsets(predictor, _reference_user(predictor), item)
    return np.column_stack([*codes, np.ones(len(histories)), biases]).astype(np.float32)
