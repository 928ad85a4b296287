"""The baselines of the pages, called peers. They read only stored histories, and have fixed settings."""

from dataclasses import replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.ranking.feedback import TIMELINE, Feedback, present_time
from osdl.ranking.sessions import by_session
from osdl.ranking.sparse import best_of, product

# An event's weight halves in this share of the log's span.
_HALF_LIFE = 1 / 3
# In an audience, the most active user counts as much as this many fresh events of the item.
_ACTIVITY_WEIGHT = 3
_BLOCK_CELLS = 4_000_000


def positives(log: Histories, feedback: Feedback) -> Histories:
    """The positive feedback: liked ratings, or events of the target."""
    return log.where((log.values >= np.float32(feedback.liked)) & feedback.is_target(log))


def baskets_in(log: Histories, feedback: Feedback) -> tuple[Histories, np.ndarray]:
    """A row of distinct items for each session or, with none, for each user and time. And each one's row in `log`."""
    baskets, owners = by_session(positives(log, feedback), replace(feedback, timing=TIMELINE))
    return baskets.where(baskets.pair_starts()), owners


def own_items(log: Histories, feedback: Feedback) -> Rows:
    """Each user's items, with their numbers of events, weighted by recency."""
    log = positives(feedback.summed(log), feedback)
    weights = np.ones(log.size)
    if log.times is None and feedback.is_events:  # a pair's events have been added up
        weights = feedback.strengths(log.values)
    elif log.times is not None and log.size:
        ends = present_time(log) if feedback.has_timeline else log.spread(log.reduce(log.times, np.maximum))
        ages = np.maximum(ends - log.times, 0)
        weights = np.exp2(-ages / (_HALF_LIFE * np.quantile(ages, 0.99) or 1))
    is_first = log.pair_starts()
    return Rows(*log.arrays).where(is_first).with_values(np.bincount(np.cumsum(is_first) - 1, weights))


def popularity(own: Rows, item_count: int) -> np.ndarray:
    """Each item's recent events, over those of the most popular."""
    counts = np.bincount(own.items, own.values, item_count)
    return counts / (counts.max() or 1)


def _table(rows: Rows, width: int) -> np.ndarray:
    table = np.zeros((len(rows), width), np.float32)
    table[rows.users(), rows.items] = rows.values
    return table


def _over_best(table: np.ndarray) -> np.ndarray:
    return table / np.maximum(table.max(axis=1, keepdims=True), 1e-9)


def best_lists(rows: Rows, scores: np.ndarray, k: int) -> np.ndarray:
    """Each row's `k` entries of highest score, as lists that are filled up with -1."""
    best, lists = best_of(rows, scores, k), np.full((len(rows), k), -1, np.int32)
    lists[best.users(), best.positions()] = rows.items[best.items]
    return lists


def _top(table: np.ndarray, excluded: Rows, k: int) -> np.ndarray:
    table[excluded.users(), excluded.items] = -np.inf
    rows, columns = np.nonzero(table > -np.inf)
    entries = Rows(rows.searchsorted(np.arange(len(table) + 1)), columns, table[rows, columns])
    return best_lists(entries, entries.values, k)


def _blocks(count: int, width: int) -> list[slice]:
    size = max(_BLOCK_CELLS // width, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def bought_together_lists(baskets: Rows, given: Rows, own: Rows, excluded: Rows, item_count: int, k: int) -> np.ndarray:
    """The items that share `baskets` with the given ones, by their cosine, plus each user's `own` items."""
    counts = np.bincount(baskets.items, minlength=item_count)
    baskets = Rows(*baskets.arrays).with_values(counts[baskets.items] ** -0.5)
    by_item, given, parts = baskets.transposed(item_count), given.with_values(np.ones(given.size)), []
    for block in _blocks(len(given), max(item_count, len(baskets))):
        together = product(product(given.span(block), by_item, len(baskets)), baskets, item_count)
        scores = _over_best(_table(together, item_count)) + _over_best(_table(own.span(block), item_count)) / 2
        parts.append(_top(scores + 1e-3 * counts / max(counts.max(), 1), excluded.span(block), k))
    return np.concatenate(parts)


def recent_buyers_lists(own: Rows, items: np.ndarray, excluded: Rows, item_count: int, k: int) -> np.ndarray:
    """For each item, the users who have had it lately, plus those who are active."""
    buyers, activity = own.transposed(item_count).take(items), own.reduce(own.values)
    activity *= _ACTIVITY_WEIGHT / (activity.max() or 1)
    blocks = _blocks(len(items), len(own))
    return np.concatenate([_top(_table(buyers.span(x), len(own)) + activity, excluded.span(x), k) for x in blocks])


def own_and_popular_scores(own: Rows, favourites: np.ndarray, targets: Rows) -> np.ndarray:
    """For each target, its user's recent events of it, plus its popularity. Items rise in the rows of both."""
    scores = favourites[targets.items]
    scores[targets.among(own)] += own.values[own.among(targets)]
    return scores
