"""Each user's best unrated items, a block of users at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.model.coding import BLOCK_USERS
from osdl.model.predictors.base import BLOCK_ENTRIES, Predictor
from osdl.model.ranking.ranker import Ranker
from osdl.model.ranking.sparse import best_of, open_items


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


def top_items(
    predictor: Predictor,
    history: Rows,
    count: int,
    *,
    ranker: Ranker | None = None,
    excluded: Rows | None = None,
    candidates: np.ndarray | Rows | None = None,
) -> Iterator[TopItems]:
    """Each user's best `count` items, by the ranker's order, or without one by predicted rating.

    Args:
        history: the ratings from which each user is ranked.
        excluded: for each user, exactly the items that stay off the list. By default, those of `history`.
        candidates: the only items that may be listed: one rising array for all users, or a row for each.
    """
    catalogue = len(predictor.baseline.item_counts)
    block_users = int(np.clip(BLOCK_ENTRIES // catalogue, 1, BLOCK_USERS))
    off_list = history if excluded is None else excluded

    def rank_block(first: int) -> TopItems:
        block = slice(first, min(first + block_users, len(history)))
        rated = history.span(block)
        allowed = candidates.span(block) if isinstance(candidates, Rows) else candidates
        targets = open_items(catalogue, off_list.span(block), allowed)
        scores = predictor.scores(predictor.code(rated), targets).astype(np.float32, copy=False)
        kept = best_of(targets, ranker.order(targets, scores) if ranker else scores, count)
        ranks = np.arange(kept.size) - kept.spread(kept.starts[:-1]) + 1
        users = kept.users().astype(np.int64) + first
        return TopItems(users, targets.items[kept.items], predictor.baseline.clip(scores[kept.items]), ranks)

    with single_threaded_blas(predictor.uses_blas and len(history) > block_users):
        yield from map_blocks(rank_block, range(0, len(history), block_users))
