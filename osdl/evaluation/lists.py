"""The top-k lists that are measured: a model's, and those of the baselines."""

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.ranking.lists.top_items import ListRequest, top_items
from osdl.ranking.ranker import Ranker
from osdl.ratings.predictors.base import Predictor

_BLOCK_ENTRIES = 1_000_000
# Recent favourites are counted in one of these shares of the latest entries.
_RECENT_SHARES = (0.1, 0.02)


def liked_counts(ratings: Rows, liked: float, item_count: int) -> np.ndarray:
    """How many users gave each item `liked` or more."""
    counts = np.zeros(item_count, np.int64)
    for first in range(0, ratings.size, _BLOCK_ENTRIES):
        block = slice(first, first + _BLOCK_ENTRIES)
        counts += np.bincount(ratings.items[block][ratings.values[block] >= np.float32(liked)], minlength=item_count)
    return counts


def recent_counts(log: Histories, liked: float, item_count: int, k: int) -> np.ndarray:
    """How often each item was liked in a recent window. It is the window that best predicts the log's last tenth."""
    assert log.times is not None
    times, is_liked = log.times, log.values >= np.float32(liked)
    sample = times[:: log.size // _BLOCK_ENTRIES + 1]

    def counts(share: float, end: float = 1.0) -> np.ndarray:
        first, last = np.quantile(sample, [end * (1 - share), end], method="higher")
        within = is_liked & (times >= first) & (times < (last if end < 1 else np.inf))
        return np.bincount(log.items[within], minlength=item_count)

    latest = counts(0.1)
    return counts(
        max(_RECENT_SHARES, key=lambda share: latest[np.argsort(-counts(share, 0.9), kind="stable")[:k]].sum())
    )


def buy_again_lists(history: Histories, liked: float, favourites: np.ndarray, excluded: Rows, k: int) -> np.ndarray:
    """Each user's own liked items, the most often had first and then the latest, and after those the favourites."""
    had = history.where((history.values >= np.float32(liked)) & ~history.among(excluded))
    is_first = had.pair_starts()
    own = had.where(np.append(is_first[1:], True)[: had.size])
    # With no times, a pair's events have been added up.
    counts = own.values if own.times is None else np.bincount(np.cumsum(is_first) - 1)
    order = np.lexsort((-(favourites[own.items] if own.times is None else own.times), -counts, own.users()))
    ranks = own.positions()
    rest = same_for_all_lists(favourites, excluded.merged(own), k)
    lists = np.take_along_axis(rest, np.maximum(np.arange(k) - own.counts[:, None], 0), axis=1)
    lists[own.users()[ranks < k], ranks[ranks < k]] = own.items[order][ranks < k]
    return lists


def model_lists(
    predictor: Predictor | None, ranker: Ranker | None, history: Histories, excluded: Rows, k: int
) -> np.ndarray:
    lists = np.full((len(history), k), -1, np.int32)
    request = ListRequest(history=history, count=k, predictor=predictor, ranker=ranker, had=excluded, excluded=excluded)
    for top in top_items(request):
        lists[top.users, top.ranks - 1] = top.items
    return lists


def same_for_all_lists(scores: np.ndarray, excluded: Rows, k: int) -> np.ndarray:
    """The items with the highest scores, less each user's `excluded`. It costs nothing for each further item."""
    order, users = np.argsort(-scores, kind="stable"), excluded.users()
    by_rank = Rows.from_entries(users, np.argsort(order)[excluded.items], excluded.values, len(excluded))
    # An excluded item with n open items ahead of it pushes the list down by one from position n on.
    open_ahead = by_rank.items - by_rank.positions()
    pushes = np.zeros((len(excluded), k), np.int32)
    np.add.at(pushes, (users[open_ahead < k], open_ahead[open_ahead < k]), 1)
    return np.append(order, -1)[np.minimum(np.arange(k) + pushes.cumsum(axis=1), len(order))]
