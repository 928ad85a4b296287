"""Ordering the caller's own items, such as search results, for one user."""

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.threads import single_threaded_blas
from osdl.ranking.lists.reranking import reranker_scores
from osdl.ranking.lists.rules import Pins, Rules
from osdl.ranking.lists.top_items import ListRequest, TopItems


def in_order(
    request: ListRequest,
    items: np.ndarray,
    is_allowed: np.ndarray,
    pins: Pins | None,
    relevance: np.ndarray | None,
    weight: float,
) -> TopItems:
    """The page of `items`, which are indices or -1. In `pins` and in the result, an item is its position in `items`.

    A score is the item's share of the chance among `items`, or with no ranker its predicted rating. `relevance` has
    the caller's score of each item, and `weight` is its share in the order.
    """
    rules, is_known = request.rules, items >= 0
    scores = _model_scores(request, items)
    if relevance is not None:
        scores = (1 - weight) * scores + weight * _on_scale_of(scores, relevance)
    boosts = np.where(is_known, rules.boosts_of(items), 1)
    if request.ranker:
        order, odds = scores + np.log(boosts), np.exp(scores - scores.max())
        scores = boosts * odds / odds.sum()
    else:
        assert request.predictor
        baseline = request.predictor.baseline
        order, scores = scores + baseline.unit * np.log(boosts), baseline.clip(scores)
    ties = ~is_known if relevance is None or weight < 1 else np.zeros(len(items))
    best = np.lexsort((ties, -order)).astype(np.int32)
    best = best[is_allowed[best]]
    own = Rules(caps=None if rules.caps is None else rules.caps.take(items), pins=pins, offset=rules.offset)
    ranked = Rows(np.array([0, len(best)]), best, scores[best])
    page = own.page(own.cut(ranked, own.depth(request.count)), request.count)
    return TopItems(np.zeros(page.size, np.int64), page.items, page.values, page.positions() + rules.offset + 1)


def _model_scores(request: ListRequest, items: np.ndarray) -> np.ndarray:
    """Logarithms of chances, or ratings. An unknown item has half the lowest chance, or the lowest rating."""
    ranker, predictor = request.ranker, request.predictor
    known, positions = np.unique(items[items >= 0], return_inverse=True)
    if not len(known):
        return np.full(len(items), predictor.baseline.mean if predictor and not ranker else 0.0)
    targets = Rows(np.array([0, len(known)]), known, np.zeros(len(known), np.float32))
    with single_threaded_blas(ranker is not None):
        if ranker:
            own = reranker_scores(ranker, predictor, request.history, targets)
            own = own - request.rules.penalties(ranker.generator.item_counts, known)
        else:
            assert predictor
            own = predictor.scores(predictor.code(request.history), targets)
            own = own - predictor.baseline.unit * request.rules.penalties(predictor.baseline.item_counts, known)
    scores = np.full(len(items), float(own.min()) - (np.log(2) if ranker else 0))
    scores[items >= 0] = own[positions]
    return scores


def _on_scale_of(scores: np.ndarray, relevance: np.ndarray) -> np.ndarray:
    """`relevance` with the mean and the standard deviation of `scores`, so that its units do not matter."""
    if relevance.min() == relevance.max():
        return np.full(len(scores), scores.mean())
    relevance = relevance / np.abs(relevance).max()  # or the squares of very large or small ones would be lost
    spread = scores.std() if scores.min() < scores.max() else 1.0
    return scores.mean() + spread * (relevance - relevance.mean()) / relevance.std()
