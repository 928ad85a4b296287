"""Calling out numbers that are far outside the scale, which are nearly always marks for "not rated"."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.data.readers.report import Report

USUAL_MARKS = [sign * (10**digits - 1) for digits in range(2, 10) for sign in (1, -1)]
_KEPT = 8  # distinct values at each end
_MOST_MARKS = 3


@dataclass
class _Seen:
    count: int
    source: int
    line: int


class ScaleWatch:
    """Follows the highest and lowest ratings of a stream."""

    def __init__(self, scale: tuple[float, float] | None, report: Report) -> None:
        self._scale = scale
        self._report = report
        self._extremes: dict[float, _Seen] = {}
        self._ratings = 0

    def add(self, batch: pa.Table, source: int) -> None:
        ratings, lines = batch["rating"].to_numpy(), batch["line"].to_numpy()
        if self._scale:
            low, high = self._scale
            if (outside := (ratings < low) | (ratings > high)).any():
                value = f"{ratings[outside.argmax()]:.12g}"
                raise OsdlError(
                    f"{self._report.place(source, lines[outside.argmax()])}: the rating {value} is outside "
                    f"the scale {low:g} to {high:g}. Correct it, or widen --scale, or if it means 'not "
                    f"rated', pass --missing={value}."
                )
            return
        self._ratings += len(ratings)
        distinct = pc.unique(batch["rating"]).to_numpy()
        distinct = np.sort(distinct[~np.isnan(distinct)])
        for rating in {*distinct[:_KEPT].tolist(), *distinct[-_KEPT:].tolist()}:
            same = ratings == rating
            seen = self._extremes.setdefault(rating, _Seen(0, source, int(lines[same.argmax()])))
            seen.count += int(np.count_nonzero(same))
        ordered = sorted(self._extremes)
        for rating in ordered[_KEPT:-_KEPT]:
            del self._extremes[rating]

    def check(self) -> None:
        # By size, so that a mark at one end cannot hide one at the other.
        values = sorted(self._extremes, key=abs)
        for place in range(max(1, len(values) - _MOST_MARKS), len(values)):
            rest, value = values[:place], values[place]
            if self._is_far(value, rest):
                seen = self._extremes[value]
                raise OsdlError(
                    f"{self._report.place(seen.source, seen.line)}: the rating {value:.12g} (found "
                    f"{seen.count:,} time{'s' * (seen.count != 1)}) is far outside the others, which run "
                    f"from {min(rest):g} to {max(rest):g}. If it means 'not rated', pass "
                    f"--missing={value:.12g}. If it is a real rating, pass --scale LOW,HIGH."
                )

    def _is_far(self, value: float, rest: list[float]) -> bool:
        gap, size = max(value - max(rest), min(rest) - value), max(map(abs, rest))
        if value in USUAL_MARKS:
            return gap > 3 * size or (gap > 0.9 * size and (self._ratings >= 50 or value < 0 <= min(rest)))
        # A few ratings, or a few levels such as 0, 1 and 100, say little about the scale.
        return abs(value) > 10 and gap > 3 * size and (len(rest) >= 3 or abs(value) > 100)
