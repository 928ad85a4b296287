"""Fitting a ranker: relevance from the training ratings, and the mix from the validation ratings."""

from dataclasses import replace

import numpy as np

from osdl.core.rows import Rows
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.metrics.ranking import liked_threshold, ndcg, relevant_items
from osdl.model.fitting import hold_out, refit
from osdl.model.predictors.base import Predictor
from osdl.model.ranking.features import features_of
from osdl.model.ranking.mix import Examples, Mix
from osdl.model.ranking.ranker import BLOCK_USERS, Ranker
from osdl.model.ranking.relevance import Relevance
from osdl.model.ranking.sparse import padded, shared_with

_MOST_USERS_TRIED, _MOST_EXAMPLE_USERS = 30_000, 5000
# The powers of the chance of liking, from which validation nDCG chooses. A tie goes to the first.
_POWERS = (1.5, 1.0, 2.0)
_LIST_LENGTH = 20
# Popularity has shifted if validation's counts stray from training's with this many times the variance of chance.
_SHIFT = 1.5


def fit_ranker(predictor: Predictor, train: Rows, validation: Rows | None, seed: int = 0) -> Ranker:
    """A ranker for a predictor that learned from `train`.

    `validation` has a row for each of the same users, and may go on with rows for new users. Its items may be
    unknown (-1). Without it, a share of `train` is held out, at the cost of training the predictor once more.
    """
    baseline = predictor.baseline
    catalogue, liked = len(baseline.item_counts), liked_threshold(baseline.low, baseline.high)
    if validation is None:
        rest, validation = hold_out(train, catalogue, seed)
        if rest.size and validation.size:
            stand_in = refit(predictor, rest, catalogue, (baseline.low, baseline.high), "rmse")
            return fit_ranker(stand_in, rest, validation, seed).refit(predictor, train)
    validation = validation.where(validation.items >= 0)
    relevance = Relevance.fit(train, catalogue, liked, seed, _recent_counts(train, validation, catalogue))
    with single_threaded_blas():
        return Ranker(relevance, _fit_mix(predictor, relevance, train, validation, seed))


def _recent_counts(train: Rows, validation: Rows, catalogue: int) -> np.ndarray:
    """Validation's count of each item, if it is unlike a random share, as when it is later. Otherwise nothing."""
    recent = np.bincount(validation.items, minlength=catalogue)
    totals = recent + np.bincount(train.items, minlength=catalogue)
    share, judged = validation.size / totals.sum(), totals >= 10
    if not (validation.size and judged.any()):
        return np.zeros(0, np.float32)
    dispersion = np.mean((recent - share * totals)[judged] ** 2 / (totals[judged] * share * (1 - share)))
    has_shifted = dispersion > _SHIFT + 3 * np.sqrt(2 / judged.sum())
    return recent.astype(np.float32) if has_shifted else np.zeros(0, np.float32)


def _fit_mix(predictor: Predictor, relevance: Relevance, train: Rows, validation: Rows, seed: int) -> Mix:
    sizes = np.pad(train.counts, (0, max(0, len(validation) - len(train))))[: len(validation)]
    # Unless popularity has shifted, nothing beats the most liked items for a user with no ratings.
    users = np.flatnonzero((validation.counts > 0) & ((sizes > 0) | (len(relevance.recent) > 0)))
    users = np.random.default_rng([seed, 10]).permutation(users)[:_MOST_USERS_TRIED]

    def examples_of(block: np.ndarray) -> list[np.ndarray]:
        history, held_out = train.take(np.where(block < len(train), block, -1)), validation.take(block)
        shortlists = relevance.shortlists(history)
        targets = shortlists.rows
        rated, liked = shared_with(targets, held_out), shared_with(targets, relevant_items(held_out, relevance.liked))
        predictions = predictor.scores(predictor.code(history), targets)
        features = features_of(relevance, predictor.baseline, history, shortlists, predictions, rated)
        columns = features.T, np.ones(targets.size, bool), rated, liked, targets.items
        telling = targets.reduce(rated) > 0  # a user with no held-out item on the shortlist says nothing of its order
        return [block[telling], *(padded(targets, each, relevance.shortlist_length)[0][telling] for each in columns)]

    parts, found = [], 0
    for part in map_blocks(
        examples_of, (users[first : first + BLOCK_USERS] for first in range(0, len(users), BLOCK_USERS))
    ):
        parts.append(part)
        if (found := found + len(part[0])) >= _MOST_EXAMPLE_USERS:
            break
    if not found:
        return Mix.prior()
    users, features, listed, rated, liked, items = map(np.concatenate, zip(*parts, strict=True))
    parts.clear()
    mix = Mix.fit(Examples(features, listed, rated, liked, sizes[users]), seed)
    (choice, liking), relevant = mix.logarithms(features), relevant_items(validation.take(users), relevance.liked)

    def quality(power: float) -> float:
        best = np.argsort(-np.where(listed, choice + power * liking, -np.inf), axis=1, kind="stable")[:, :_LIST_LENGTH]
        return float(np.nan_to_num(ndcg(np.take_along_axis(np.where(listed, items, -1), best, axis=1), relevant)))

    return replace(mix, power=np.array(max(_POWERS, key=quality), np.float32))
