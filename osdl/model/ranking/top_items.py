"""Each user's best unrated items, a block of users at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows, spans, starts_from
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.model import coding
from osdl.model.predictors.base import BLOCK_ENTRIES, Predictor
from osdl.model.ranking.ranker import BLOCK_USERS, Ranker
from osdl.model.ranking.relevance import Shortlists
from osdl.model.ranking.sparse import among, best_of, open_items, shared_with

# None for all items, a rising array for the same items for everyone, or a row for each user.
Candidates = np.ndarray | Rows | None


@dataclass(frozen=True)
class TopItems:
    users: np.ndarray
    items: np.ndarray
    scores: np.ndarray
    ranks: np.ndarray

    @classmethod
    def joined(cls, parts: list["TopItems"]) -> "TopItems":
        none = np.zeros(0, np.int64)
        columns = zip((none, none, np.zeros(0), none), *(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class _Request:
    """Some users' ratings, and what each of them may be shown."""

    history: Rows
    excluded: Rows
    candidates: Candidates

    def take(self, users: np.ndarray) -> "_Request":
        candidates = self.candidates.take(users) if isinstance(self.candidates, Rows) else self.candidates
        return _Request(self.history.take(users), self.excluded.take(users), candidates)

    def candidate_counts(self, catalogue: int) -> np.ndarray:
        if isinstance(self.candidates, Rows):
            return self.candidates.counts
        return np.full(len(self.history), catalogue if self.candidates is None else len(self.candidates))

    def allows(self, targets: Rows) -> np.ndarray:
        allowed = ~shared_with(targets, self.excluded)
        if isinstance(self.candidates, Rows):
            return allowed & shared_with(targets, self.candidates)
        return allowed if self.candidates is None else allowed & among(targets.items, self.candidates)


def top_items(
    predictor: Predictor,
    history: Rows,
    count: int,
    *,
    ranker: Ranker | None = None,
    excluded: Rows | None = None,
    candidates: Candidates = None,
) -> Iterator[TopItems]:
    """Each user's best `count` items, in the ranker's order, or without one by predicted rating.

    Args:
        history: the ratings from which each user is ranked.
        excluded: for each user, exactly the items that stay off the list. By default, those of `history`.
        candidates: the only items that may be listed: one rising array for all users, or a row for each.
    """
    request = _Request(history, history if excluded is None else excluded, candidates)
    sizes = request.candidate_counts(len(predictor.baseline.item_counts))
    if ranker:
        blocks = list(spans(starts_from(np.minimum(sizes, min(count, BLOCK_ENTRIES))), BLOCK_USERS, BLOCK_ENTRIES))
    else:
        blocks = list(spans(starts_from(sizes), coding.BLOCK_USERS, BLOCK_ENTRIES))

    def rank_block(block: slice) -> TopItems:
        part = request.take(np.arange(block.start, block.stop))
        lists = _by_ranker(predictor, ranker, part, count) if ranker else _by_rating(predictor, part, count)
        ranks = np.arange(lists.size) - lists.spread(lists.starts[:-1]) + 1
        users = lists.users().astype(np.int64) + block.start
        return TopItems(users, lists.items, predictor.baseline.clip(lists.values), ranks)

    with single_threaded_blas((predictor.uses_blas or ranker is not None) and len(blocks) > 1):
        yield from map_blocks(rank_block, blocks)


def _predictions(predictor: Predictor, history: Rows, targets: Rows) -> np.ndarray:
    return predictor.scores(predictor.code(history), targets).astype(np.float32, copy=False)


def _best(targets: Rows, predictions: np.ndarray, order: np.ndarray, count: int) -> Rows:
    """Lists: each user's items, best first, with their predicted ratings as the values."""
    kept = best_of(targets, order, count)
    return Rows(kept.starts, targets.items[kept.items], predictions[kept.items])


def _by_rating(predictor: Predictor, request: _Request, count: int) -> Rows:
    targets = open_items(len(predictor.baseline.item_counts), request.excluded, request.candidates)
    predictions = _predictions(predictor, request.history, targets)
    return _best(targets, predictions, predictions, count)


def _by_ranker(predictor: Predictor, ranker: Ranker, request: _Request, count: int) -> Rows:
    shortlists = ranker.relevance.shortlists(request.history)
    predictions = _predictions(predictor, request.history, shortlists.rows)
    order = ranker.order(predictor.baseline, request.history, shortlists, predictions)
    allowed = request.allows(shortlists.rows)
    lists = _best(shortlists.rows.where(allowed), predictions[allowed], order[allowed], count)

    sizes = request.candidate_counts(ranker.relevance.catalogue)
    short = np.flatnonzero(lists.counts < np.minimum(sizes, min(count, ranker.relevance.catalogue)))
    if not len(short):
        return lists
    parts = [(lists.users(), lists.items, lists.values)]
    for block in spans(starts_from(sizes[short]), len(short), BLOCK_ENTRIES):
        users = short[block]
        rest = _beyond_shortlists(predictor, ranker, request.take(users), shortlists.take(users), count)
        parts.append((rest.spread(users), rest.items, rest.values))
    owners, items, values = map(np.concatenate, zip(*parts, strict=True))
    by_user = np.argsort(owners, kind="stable")
    joined = Rows(starts_from(np.bincount(owners, minlength=len(lists))), items[by_user], values[by_user])
    return joined.where(np.arange(joined.size) - joined.spread(joined.starts[:-1]) < min(count, joined.size))


def _beyond_shortlists(
    predictor: Predictor, ranker: Ranker, request: _Request, shortlists: Shortlists, count: int
) -> Rows:
    targets = open_items(ranker.relevance.catalogue, request.excluded.merged(shortlists.rows), request.candidates)
    predictions = _predictions(predictor, request.history, targets)
    return _best(
        targets, predictions, ranker.order_of_rest(predictor.baseline, shortlists, targets, predictions), count
    )
