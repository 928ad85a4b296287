"""Scoring every user for an item."""

from collections.abc import Iterator

import numpy as np

from osdl.core.system.threads import single_threaded_blas
from osdl.ranking.audiences.features import ItemBatch, block_size, feature_table
from osdl.ranking.audiences.population import Population
from osdl.ranking.ranker import Ranker
from osdl.ranking.sparse import repeated
from osdl.ratings.predictors.base import Predictor

_BLOCK_USERS = 8192


def user_shares(ranker: Ranker, population: Population, items: np.ndarray) -> Iterator[np.ndarray]:
    """For each of these distinct items, every user's share of its next choices, which is -inf if it is barred."""
    for first in range(0, len(items), size := block_size(population, ranker.generator)):
        batch = ItemBatch(items[first : first + size], population, ranker.generator)
        for row in range(len(batch.items)):
            with single_threaded_blas():
                shares = _shares(ranker, batch, row)
            yield np.where(batch.is_barred[row], -np.inf, shares)


def user_ratings(predictor: Predictor, population: Population, items: np.ndarray) -> Iterator[np.ndarray]:
    """The same for a model with no ranker, with predicted ratings for shares."""
    log = population.log.without_times()
    for item in items:
        targets = repeated(np.array([item]), len(log))
        yield np.where(targets.among(population.feedback.had(log)), -np.inf, predictor.predict(log, targets))


def _shares(ranker: Ranker, batch: ItemBatch, row: int) -> np.ndarray:
    shares, users = batch.retrieval_scores[row].astype(np.float64), np.flatnonzero(batch.is_open[row])
    if ranker.audience_page and len(users):
        settings, reranker = ranker.audience_page
        blocks = (users[first : first + _BLOCK_USERS] for first in range(0, len(users), _BLOCK_USERS))
        tables = (feature_table(batch.features(np.full(len(x), row), x), settings.features) for x in blocks)
        scores = np.concatenate([reranker.scores(table) for table in tables], dtype=np.float64)
        shares[users] = np.exp(scores - scores.max())
    return shares / (shares.sum() or 1)
