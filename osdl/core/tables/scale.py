"""Finding values that do not fit the scale of the other ratings. Most are marks for "not rated", such as 99 or -1."""

from dataclasses import dataclass

import numpy as np

USUAL_MARKS = [sign * (10**digits - 1) for digits in range(2, 10) for sign in (1, -1)]
_KEPT = 128  # distinct values at each end
_MOST_MARKS = 3
_ENOUGH_RATINGS = 30  # for a gap in the scale to be no accident


class ReadWarning(UserWarning):
    """osdl made a choice about the ratings, or has a doubt about them, that the caller should know of."""


@dataclass(frozen=True, kw_only=True)
class Suspect:
    """A value that may be no rating, with a clause that says why."""

    value: float
    reason: str


class Tally:
    """A histogram of ratings in bounded memory: it counts only zero and the lowest and highest values."""

    def __init__(self, ratings: np.ndarray | None = None) -> None:
        self.counts: dict[float, int] = {}
        self.total = 0
        if ratings is not None:
            self.add(ratings)

    def add(self, ratings: np.ndarray) -> None:
        """Count more ratings. NaN is passed over."""
        self.add_counted(*np.unique(ratings, return_counts=True))

    def add_counted(self, values: np.ndarray, counts: np.ndarray) -> None:
        """The same, for distinct values in any order, each with how often it occurs."""
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        values, counts = values[order], counts[order]
        self.total += int(counts.sum())
        kept = values == 0
        kept[:_KEPT] = kept[-_KEPT:] = True
        for value, count in zip(values[kept].astype(float).tolist(), counts[kept].tolist(), strict=True):
            self.counts[value] = self.counts.get(value, 0) + count
        for value in filter(None, sorted(self.counts)[_KEPT:-_KEPT]):
            del self.counts[value]

    def stray(self) -> Suspect | None:
        """One of a few values so far from the rest that they cannot be ratings, such as 99 among 1 to 5."""
        return self._first_far(_MOST_MARKS)

    def doubts(self) -> list[Suspect]:
        """Values that are probably no ratings, but could be: -1 or 9 beside 1 to 5, or a great many zeros."""
        found = [self._lone_negative(), self._many_zeros(), self._first_far(_KEPT - 1) or self._detached_top()]
        return [each for each in found if each]

    def _apart(self, value: float, rest: list[float], how: str) -> Suspect:
        count = self.counts[value]
        times = f"{count:,} time{'s' * (count != 1)}"
        others = f"the others, which run from {min(rest):g} to {max(rest):g}"
        return Suspect(value=value, reason=f"the rating {value:.12g} (found {times}) is {how} {others}")

    def _first_far(self, most: int) -> Suspect | None:
        values = sorted(self.counts, key=abs)  # by size, so that a mark at one end cannot hide one at the other
        for index in range(max(1, len(values) - most), len(values)):
            rest, value = values[:index], values[index]
            few = len(values) - index <= _MOST_MARKS
            minority = len(rest) >= 3 and sum(self.counts[each] for each in values[index:]) < self.total / 2
            if (few or minority) and self._is_far(value, rest):
                return self._apart(value, rest, "far outside")
        return None

    def _is_far(self, value: float, rest: list[float]) -> bool:
        gap, size = max(value - max(rest), min(rest) - value), max(map(abs, rest))
        if value in USUAL_MARKS:
            return gap > 3 * size or (gap > 0.9 * size and (self.total >= 50 or value < 0 <= min(rest)))
        # A few ratings, or a few levels such as 0, 1 and 100, say little about the scale.
        return abs(value) > 10 and gap > 3 * size and (len(rest) >= 3 or abs(value) > 100)

    def _lone_negative(self) -> Suspect | None:
        lowest, *rest = sorted(self.counts) or [0.0]
        # A scale with a negative side, such as -1, 0, 1, reaches about as far on both sides.
        if lowest < 0 and lowest % 1 == 0 and len(rest) >= 2 and rest[0] >= 0:
            lopsided = rest[-1] >= -3 * lowest or -lowest >= 1.5 * rest[-1]
            if lopsided or (len(rest) >= 4 and self.total >= _ENOUGH_RATINGS):
                return self._apart(lowest, rest, "negative, unlike")
        return None

    def _many_zeros(self) -> Suspect | None:
        zeros, others = self.counts.get(0.0, 0), sorted(filter(None, self.counts), key=abs)
        if zeros <= self.total / 4 or len(others) < 3:
            return None
        nearest = max(self.counts.get(others[0], 0), self.counts.get(-others[0], 0))
        if zeros > 2 * nearest and zeros - nearest > 2.5 * (zeros + nearest) ** 0.5:
            return Suspect(value=0.0, reason=f"{zeros / self.total:.0%} of the ratings are 0")
        return None

    def _detached_top(self) -> Suspect | None:
        values = sorted(self.counts)
        for index in range(max(4, len(values) - 2), len(values)) if self.total >= _ENOUGH_RATINGS else ():
            rest, value = values[:index], values[index]
            if rest[-1] <= 10 and value - rest[-1] >= max(2, 2 * np.diff(rest).max(), rest[-1] / 4):
                return self._apart(value, rest, "well above")
        return None


def far_outside(ratings: np.ndarray, scale: tuple[float, float]) -> np.ndarray:
    """Which ratings lie well outside a scale. There is a margin, as a scale seen in a sample may be too narrow."""
    low, high = scale
    margin = max(high - low, abs(low), abs(high)) / 2
    return (ratings < low - margin) | (ratings > high + margin) | ((ratings < 0) & (low >= 0))
