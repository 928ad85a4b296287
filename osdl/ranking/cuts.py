"""Cutting ratings or events in two, so that the second stage can learn to predict one part from the other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from osdl.core.rows import Rows
from osdl.model.feedback import Feedback
from osdl.ranking.histories import steps_back

_PERIOD, _MOST_PERIODS, _RANDOM_SHARE = 0.1, 3, 0.15
# With fewer users than this on both sides of a cut in time, each user's latest events are asked for as well.
_FEW_USERS = 500
# Of the lists that are learned from, at most about these shares are of users with no history, and of short visits.
_NEWCOMER_SHARE, _VISIT_SHARE = 0.1, 0.15
_MEAN_VISIT_STEPS = 3
_HIDDEN_SHARE = 0.05


@dataclass(frozen=True)
class Questions:
    """Each row is a history and what came after it. `had` is all that its user had had, if that is more."""

    history: Rows
    after: Rows
    had: Rows

    def take(self, rows: np.ndarray) -> "Questions":
        return Questions(self.history.take(rows), self.after.take(rows), self.had.take(rows))


@dataclass(frozen=True)
class Cut:
    """`known` is all that the signals may learn from. `after` has the same users, and may go on with new ones."""

    known: Rows
    after: Rows

    def with_newcomers(self, items: int, users: int, random: np.random.Generator) -> "Cut":
        """A share of so many items and users loses all that is known of it, or only facts could never have a say."""
        is_kept = np.ones(self.known.size, bool)
        if items:
            is_kept &= (random.random(items) > _HIDDEN_SHARE)[self.known.items]
        if users:
            is_kept &= self.known.spread(random.random(users) > _HIDDEN_SHARE)
        return Cut(self.known.where(is_kept), self.after) if items or users else self

    def askable(self) -> np.ndarray:
        """The users with entries on both sides."""
        return np.flatnonzero((self.known.counts > 0) & (self.after.counts[: len(self.known)] > 0))

    def questions(self, users: np.ndarray) -> Questions:
        history = self.known.take_any(users)
        return Questions(history, self.after.take(users), history)

    def users(self, random: np.random.Generator) -> np.ndarray:
        """Those with entries on both sides and a few with none before, shuffled."""
        askable = self.askable()
        newcomers = random.permutation(np.setdiff1d(np.flatnonzero(self.after.counts), askable))
        return random.permutation(np.append(askable, newcomers[: int(_NEWCOMER_SHARE * len(askable)) + 100]))

    def visits(self, count: int, random: np.random.Generator) -> Questions:
        """For a share of `count` users: one of their later times, asked for from only the few times before it."""
        users = random.permutation(np.flatnonzero(self.after.counts))[: int(_VISIT_SHARE * count) + 200]
        before, later = self.questions(users).history, self.after.take(users)
        later = later.where(later.items >= 0)
        assert before.times is not None and later.times is not None
        owners, times = np.append(before.users(), later.users()), np.append(before.times, later.times)
        items, values = np.append(before.items, later.items), np.append(before.values, later.values)
        order = np.lexsort((times, items, owners))
        whole = Rows(before.starts + later.starts, items[order], values[order], times[order])
        steps = steps_back(whole, times[order])
        asked = (random.random(len(users)) * later.reduce(steps_back(later, later.times) + 1, np.maximum)).astype(int)
        back, lengths = steps - whole.spread(asked), random.geometric(1 / _MEAN_VISIT_STEPS, len(users))
        history = whole.where((back > 0) & (back <= whole.spread(lengths)))
        return Questions(history, whole.where((back == 0) & whole.spread(history.counts > 0)), whole.where(back > 0))


def cuts_of(log: Rows, feedback: Feedback, seed: int, *, by_user: bool = False) -> Iterator[Cut]:
    """Cuts that ask what a user of such data would, the best first. The caller stops when it has enough.

    With `by_user`, they ask for each user's latest entries even where times are shared.
    """
    random = np.random.default_rng([seed, 14])
    if log.times is None or log.times.min() == log.times.max():
        yield from (_random_share(log, feedback, random) for _ in range(_MOST_PERIODS))
    elif feedback.has_timeline and not by_user:
        periods = _periods(log)
        latest = next(periods, None)
        if latest is None or len(latest.askable()) < _FEW_USERS:
            yield from _latest_steps(log, 1)
        yield from [latest] if latest else []
        yield from periods
    else:
        yield from _latest_steps(log, 2)


def _periods(log: Rows) -> Iterator[Cut]:
    for number in range(_MOST_PERIODS):
        assert log.times is not None
        start = np.quantile(
            log.times[:: log.size // 1_000_000 + 1], 1 - _PERIOD / (1 - number * _PERIOD), method="higher"
        )
        is_later = log.times >= start
        if is_later.all():
            return
        cut = Cut(log.where(~is_later), log.where(is_later))
        yield cut
        log = cut.known


def _latest_steps(log: Rows, count: int) -> Iterator[Cut]:
    """Each user's entries at their last time, if they have earlier ones. Then those at the time before, and so on."""
    for _ in range(count):
        assert log.times is not None
        first, last = log.reduce(log.times, np.minimum), log.reduce(log.times, np.maximum)
        is_later = log.times >= log.spread(np.where(first < last, last, np.inf))
        cut = Cut(log.where(~is_later), log.where(is_later))
        yield cut
        log = cut.known


def _random_share(log: Rows, feedback: Feedback, random: np.random.Generator) -> Cut:
    if not feedback.repeats:
        is_later = random.random(log.size) < _RANDOM_SHARE
        return Cut(log.where(~is_later), log.where(is_later))
    # A pair's events have been added up, so its total is shared out as if each unit had been one event.
    units = np.clip(np.round(log.values / min(feedback.unit, 1)), 1, 1e6).astype(int)
    shares = random.binomial(units, _RANDOM_SHARE) / units
    known, later = (replace(log, values=(log.values * each).astype(np.float32)) for each in (1 - shares, shares))
    return Cut(known.where(shares < 1), later.where(shares > 0))
