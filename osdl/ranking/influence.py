"""Bounds on what one user can teach a ranker, so that a crawler or a stuck button cannot decide everyone's lists."""

import numpy as np

from osdl.core.histories import Histories
from osdl.ranking.feedback import Feedback

# A crawler has so many times a heavy user's entries, and this share of all, which counts only within these bounds.
_CRAWLER_FACTOR, _CRAWLER_SHARE, _CRAWLER_BOUNDS = 20, 0.005, (200, 20_000)
# More events of one pair than this, within a hundredth of a log, are a burst, and count as one.
_LONGEST_RUN = 3
# In each hundredth of a log, a user counts for at most this share, or for this many events.
_SLICES, _USER_SHARE, _FEWEST_USER_EVENTS = 100, 0.1, 10


def heavy(per_user: np.ndarray) -> float:
    """A heavy user's figure: the 99th percentile, and never the highest alone."""
    return float(np.quantile(per_user, 0.99, method="lower")) if len(per_user) else 0.0


def crawlers(log: Histories) -> np.ndarray:
    """The rows that have far more entries than any real user."""
    least = np.clip(_CRAWLER_SHARE * log.size, *_CRAWLER_BOUNDS)
    return np.flatnonzero(log.counts > max(least, _CRAWLER_FACTOR * heavy(log.counts[log.counts > 0])))


def learnable(log: Histories, feedback: Feedback) -> Histories:
    """A log as signals learn from it: with empty rows for crawlers, and only so many events of each pair."""
    log = feedback.summed(log)
    if len(left_out := crawlers(log)):
        log = log.where(log.spread(~np.isin(np.arange(len(log)), left_out)))
    if not feedback.is_events or log.pair_starts().all():
        return log
    # A pair keeps twice as many of its latest events as a heavy user's most repeated item has.
    longest = np.concatenate([block.reduce(_from_pair_end(block), np.maximum) for block in log.blocks()])
    most = max(_LONGEST_RUN + 1, 2 * heavy(longest[log.counts > 0]))

    def capped(block: Histories) -> Histories:
        is_kept = (from_end := _from_pair_end(block)) <= most
        if feedback.target:  # a purchase is never pushed out by views
            targets = np.cumsum(is_target := feedback.is_target(block))
            is_kept |= is_target & (targets[np.arange(block.size) + from_end - 1] - targets < most)
        return block if is_kept.all() else block.where(is_kept)

    return log.by_blocks(capped)


def _from_pair_end(log: Histories) -> np.ndarray:
    """For each event, 1 if it is its pair's latest, 2 for the one before, and so on."""
    sizes = np.diff(np.flatnonzero(log.pair_starts()), append=log.size)
    return (np.repeat(sizes.cumsum(), sizes) - np.arange(log.size)).astype(np.int32)


def burst_weights(log: Histories) -> np.ndarray:
    """For each event, 1, or less where its pair or its user has too many of the events around that time."""
    assert log.times is not None
    edges = np.quantile(log.times[:: log.size // 1_000_000 + 1], np.arange(1, _SLICES) / _SLICES)
    most = max(_USER_SHARE * log.size / _SLICES, _FEWEST_USER_EVENTS)

    def weighed(part: Histories) -> np.ndarray:
        slices = np.searchsorted(edges, np.asarray(part.times), side="right")
        runs = np.cumsum(part.pair_starts() | (np.diff(slices, prepend=0) != 0)) - 1
        sizes = np.bincount(runs)
        weights = np.where(sizes > _LONGEST_RUN, 1 / sizes, 1)[runs]
        is_busy = part.counts > most
        entries, cells = part.spread(is_busy), part.spread(np.cumsum(is_busy) * _SLICES) + slices
        weights[entries] *= np.minimum(most / np.bincount(cells[entries], weights[entries])[cells[entries]], 1)
        return weights.astype(np.float32)

    return log.per_entry(weighed)
