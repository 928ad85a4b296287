"""How well top-k lists find the items that their users went on to like.

Lists are an array with a row for each user and a column for each rank. It holds item indices, and -1 where a list
ends early. Relevance is binary, and the measures are those of trec_eval, cut off at rank k.
"""

import numpy as np

from osdl.core.rows import Rows, among, pair_keys

MEASURES = ("ndcg", "recall", "precision", "mrr", "hit_rate")
_LIKED_SHARE_OF_SCALE = 0.25


def liked_threshold(low: float, high: float) -> float:
    """The lowest rating in the top quarter of a scale."""
    return float(high - _LIKED_SHARE_OF_SCALE * (high - low))


def relevant_items(held_out: Rows, liked: float) -> Rows:
    """The held-out ratings of `liked` or more. An unknown item (-1) stays: it is a miss for every list."""
    return held_out.where(held_out.values >= np.float32(liked))  # as ratings are stored, or 3.7 would fall below 3.7


def find_hits(lists: np.ndarray, relevant: Rows) -> np.ndarray:
    """Whether each entry of each list is one of its user's relevant items."""
    listed = pair_keys(np.arange(len(lists))[:, None], lists)
    return among(listed, np.sort(relevant.keys())) & (lists >= 0)


def user_measures(lists: np.ndarray, relevant: Rows, k: int | None = None) -> dict[str, np.ndarray]:
    """Each of MEASURES for each user with a relevant item, in the users' order. The others are left out.

    `k` is the width of `lists`, unless a small catalogue made that narrower.
    """
    k = k or lists.shape[1]
    judged = relevant.counts > 0
    hits, counts = find_hits(lists[:, :k], relevant)[judged], relevant.counts[judged]
    width, best_counts = hits.shape[1], np.minimum(counts, k)
    ranks = np.arange(1, max(width, best_counts.max(initial=0)) + 1)
    discounts = 1 / np.log2(ranks + 1)
    found = hits.sum(axis=1)
    return {
        "ndcg": hits @ discounts[:width] / np.cumsum(discounts)[best_counts - 1],
        "recall": found / counts,
        "precision": found / k,
        "mrr": (hits / ranks[:width]).max(axis=1, initial=0),
        "hit_rate": (found > 0).astype(float),
    }


def coverage(lists: np.ndarray, item_count: int) -> float:
    """The share of the catalogue that is on at least one list."""
    return len(np.unique(lists[lists >= 0])) / item_count


def ndcg(lists: np.ndarray, relevant: Rows) -> float:
    """The mean nDCG of the users with a relevant item, or NaN if there are none."""
    return _mean(user_measures(lists, relevant)["ndcg"])


def list_measures(lists: np.ndarray, relevant: Rows, item_count: int, k: int | None = None) -> dict[str, float]:
    """The mean of each of MEASURES, and `coverage`, over the users with a relevant item."""
    means = {name: _mean(values) for name, values in user_measures(lists, relevant, k).items()}
    return means | {"coverage": coverage(lists[relevant.counts > 0, :k], item_count)}


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else float("nan")
