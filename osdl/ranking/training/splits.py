"""Splitting histories in two, so that the reranker can learn to predict one part from signals fitted on the other."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import RowsJoiner
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import CLOCK, Feedback
from osdl.ranking.presets import are_plain_ratings
from osdl.ranking.sessions import session_numbers
from osdl.ratings.fitting.fits import hold_out

_PERIOD, _MOST_SPLITS, _RANDOM_SHARE = 0.1, 3, 0.15
# With fewer users than this on both sides of a temporal split, each user's last basket is predicted as well.
_FEW_USERS = 500
# Of the training queries, at most about this share is of users with no history.
_NEW_USER_SHARE = 0.1
_DAY_HOURS = 24
_COLD_START_SHARE = 0.05
# Popularity has shifted if validation's counts stray from training's with this many times the variance of chance.
_SHIFT = 1.5


@dataclass(frozen=True)
class Split:
    """The signals learn from `known`, and the reranker predicts `later`, which may go on with rows for new users."""

    known: Histories
    later: Histories
    recent_counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    def with_cold_start(self, data: TrainingData, random: np.random.Generator) -> "Split":
        """Cold-start dropout: hides the events of 5% of items and users, so that the reranker uses their features."""
        if not data.features:
            return self
        is_kept = np.ones(self.known.size, bool)
        if data.features.items:
            is_kept &= (random.random(data.catalogue) > _COLD_START_SHARE)[self.known.items]
        if data.features.users:
            is_kept &= self.known.spread(random.random(len(self.known)) > _COLD_START_SHARE)
        return replace(self, known=self.known.where(is_kept))

    def returning_users(self, feedback: Feedback) -> np.ndarray:
        """The users with entries in `known`, and something to predict in `later`."""
        return np.flatnonzero((self.known.counts > 0) & (feedback.wanted(self.later).counts[: len(self.known)] > 0))

    def users(self, data: TrainingData, random: np.random.Generator) -> np.ndarray:
        """Those who get a training query, shuffled: the returning users, and a few new ones."""
        returning = self.returning_users(data.feedback)
        new = random.permutation(np.setdiff1d(np.flatnonzero(data.feedback.wanted(self.later).counts), returning))
        return random.permutation(np.append(returning, new[: int(_NEW_USER_SHARE * len(returning)) + 100]))

    def is_in_order(self) -> bool:
        """Whether nearly all of `later` is no earlier than all that its users did in `known`."""
        known, later = self.known, self.later
        if known.times is None or later.times is None or not later.size:
            return False
        last = np.full(len(later), -np.inf)
        last[: len(known)] = np.where(known.counts > 0, known.reduce(known.times, np.maximum), -np.inf)
        return bool(np.mean(later.times >= later.spread(last)) > 0.9)


class _RatingsHoldout(Split):
    """The one split of ratings that have no times and no features."""

    def users(self, data: TrainingData, random: np.random.Generator) -> np.ndarray:
        """Unless popularity has shifted, nothing beats the most liked items for a new user, so they get no query."""
        has_shifted = len(self.recent_counts) > 0
        return random.permutation(
            np.flatnonzero(self.later.counts) if has_shifted else self.returning_users(data.feedback)
        )


def splits_of(data: TrainingData, validation: Histories | None, by_user: bool) -> Iterator[Split]:
    """Splits that ask what a user of such data would, the best first. The caller stops when it has enough queries.

    With `by_user`, they predict each user's last baskets even where all users' times are comparable.
    """
    log, feedback, random = data.log, data.feedback, np.random.default_rng([data.seed, 14])
    if are_plain_ratings(feedback, data.features):
        parts = hold_out(log, data.catalogue, data.seed) if validation is None else (log, validation)
        known, later = map(Histories.of, parts)
        later = later.where(later.items >= 0)
        yield _RatingsHoldout(known, later, _recent_counts(known, later, data.catalogue))
    elif validation is not None:
        yield Split(log, validation)
    elif log.times is None or log.times.min() == log.times.max():
        yield from (_random_share(log, feedback, random) for _ in range(_MOST_SPLITS))
    elif feedback.has_timeline and not by_user:
        periods = _periods(log)
        latest = next(periods, None)
        if latest is None or len(latest.returning_users(feedback)) < _FEW_USERS:
            yield from _last_baskets(log, feedback, 1, _DAY_HOURS * feedback.hour * (feedback.timing == CLOCK))
        yield from [latest] if latest else []
        yield from periods
    else:
        yield from _last_baskets(log, feedback, 2, 0)


def known_to_all(log: Histories, splits: Iterable[Split], wanted: int) -> tuple[list[Split], Histories]:
    """The first splits that have `wanted` later entries, and the part of a timed log that comes before all of those."""
    assert log.times is not None
    taken, ends = [], np.full(len(log), np.inf)
    for split in splits:
        taken.append(split)
        if split.known is not log:
            assert split.later.times is not None
            firsts = np.where(split.later.counts > 0, split.later.reduce(split.later.times, np.minimum), np.inf)
            ends = np.minimum(ends, firsts)
        if sum(each.later.size for each in taken) >= wanted:
            break
    return taken, log.where(log.times < log.spread(ends))


def _periods(log: Histories) -> Iterator[Split]:
    """The latest tenth of all entries. Then the tenth before it, and so on."""
    for number in range(_MOST_SPLITS):
        assert log.times is not None
        sample = log.times[:: log.size // 1_000_000 + 1]
        is_later = log.times >= np.quantile(sample, 1 - _PERIOD / (1 - number * _PERIOD), method="higher")
        if is_later.all():
            return
        yield (split := Split(log.where(~is_later), log.where(is_later)))
        log = split.known


def _last_baskets(log: Histories, feedback: Feedback, count: int, lead: float) -> Iterator[Split]:
    """Each user's entries at their last time, if they have earlier ones. Then those at the time before, and so on.

    With a target, it is their last time with the target, and the events within `lead` before it are not known either.
    """

    def are_later(part: Histories) -> np.ndarray:
        assert part.times is not None
        first, last = part.reduce(part.times, np.minimum), part.reduce(part.times, np.maximum)
        if feedback.target:
            last = part.reduce(np.where(feedback.is_target(part), part.times, -np.inf), np.maximum) - lead
        return part.times >= part.spread(np.where(first < last, last, np.inf))

    for _ in range(count):
        is_later = log.per_entry(are_later)
        yield (split := Split(log.where(~is_later), log.where(is_later)))
        log = split.known


def _random_share(log: Histories, feedback: Feedback, random: np.random.Generator) -> Split:
    """A share of the target's events, while those that led to them stay known. With no target, whole sessions."""
    if log.is_large:
        both = RowsJoiner[Histories](), RowsJoiner[Histories]()
        for split in (_random_share(block, feedback, random) for block in log.blocks()):
            both[0].add(split.known)
            both[1].add(split.later)
        return Split(both[0].whole(), both[1].whole())
    if feedback.sessions and not feedback.target:
        numbers, count = session_numbers(log, feedback)
        is_later = (random.random(count) < _RANDOM_SHARE)[numbers]
        return Split(log.where(~is_later), log.where(is_later))
    if not feedback.repeats:
        is_later = (random.random(log.size) < _RANDOM_SHARE) & feedback.is_target(log)
        return Split(log.where(~is_later), log.where(is_later))
    # A pair's events have been added up, so its total is shared out as if each unit had been one event.
    units = np.clip(np.round(log.values / min(feedback.unit, 1)), 1, 1e6).astype(int)
    shares = random.binomial(units, _RANDOM_SHARE) / units * feedback.is_target(log)
    known, later = (log.with_values(log.values * each) for each in (1 - shares, shares))
    return Split(known.where(shares < 1), later.where(shares > 0))


def _recent_counts(known: Histories, later: Histories, catalogue: int) -> np.ndarray:
    """Each item's count in `later`, if that is unlike a random share, as when it really is later. Otherwise nothing."""
    recent = np.bincount(later.items, minlength=catalogue)
    totals = recent + np.bincount(known.items, minlength=catalogue)
    share, judged = later.size / max(totals.sum(), 1), totals >= 10
    if not (later.size and judged.any()):
        return np.zeros(0, np.float32)
    dispersion = np.mean((recent - share * totals)[judged] ** 2 / (totals[judged] * share * (1 - share)))
    has_shifted = dispersion > _SHIFT + 3 * np.sqrt(2 / judged.sum())
    return recent.astype(np.float32) if has_shifted else np.zeros(0, np.float32)
