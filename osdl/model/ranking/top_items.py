"""Each user's best unrated items, a block of users at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows, starts_from
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.model.coding import BLOCK_USERS
from osdl.model.kernels.ranking import best_entries, unrated_items
from osdl.model.predictors.base import BLOCK_ENTRIES, Predictor

# Past this many, sorting beats the kernel's insertion.
_LONG_LIST = 200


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


def top_items(predictor: Predictor, history: Rows, count: int) -> Iterator[TopItems]:
    catalogue = len(predictor.dictionary.matrix)
    block_users = int(np.clip(BLOCK_ENTRIES // catalogue, 1, BLOCK_USERS))

    def rank_block(first: int) -> TopItems:
        rated = history.span(slice(first, min(first + block_users, len(history))))
        starts = starts_from(catalogue - rated.counts)
        candidates = Rows(starts, np.empty(starts[-1], np.int32), np.zeros(0, np.float32))
        unrated_items(rated.starts, rated.items, catalogue, candidates.items)
        scores = predictor.scores(predictor.code(rated), candidates).astype(np.float32, copy=False)

        counts = np.minimum(candidates.counts, min(count, catalogue))
        kept_starts = starts_from(counts)
        places = np.arange(kept_starts[-1]) - np.repeat(kept_starts[:-1], counts)
        if count > _LONG_LIST:
            kept = np.lexsort((-scores, candidates.users()))[np.repeat(starts[:-1], counts) + places]
        else:
            kept = np.empty(kept_starts[-1], np.int64)
            best_entries(starts, scores, kept_starts, kept)
        users = np.repeat(np.arange(first, first + len(rated)), counts)
        return TopItems(users, candidates.items[kept], predictor.baseline.clip(scores[kept]), places + 1)

    with single_threaded_blas(predictor.uses_blas and len(history) > block_users):
        yield from map_blocks(rank_block, range(0, len(history), block_users))
