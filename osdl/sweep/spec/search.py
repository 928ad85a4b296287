"""The parts of a spec that an adaptive search adds: its size, and ranges of values."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

from osdl.core.checks import choice, whole_number
from osdl.core.errors import OsdlError
from osdl.ratings.settings import Settings
from osdl.sweep.spec.text import mapping, parse_number, parse_numbers

DEFAULT_TRIALS = 60
MAX_ADAPTIVE_TRIALS = 5000


@dataclass(frozen=True, kw_only=True)
class AdaptiveSearch:
    """`per_generation` trials are proposed at a time, and twice as many at first. That many can run at once."""

    trials: int
    per_generation: int

    def to_dict(self) -> dict[str, int]:
        return {"adaptive": self.trials, "per_generation": self.per_generation}


@dataclass(frozen=True, kw_only=True)
class Range:
    """Both ends are included. On a `log` range, each doubling is as likely as any other."""

    low: float
    high: float
    log: bool
    default: float | None = None  # of the axis

    @property
    def is_whole(self) -> bool:
        return isinstance(self.low, int)

    @property
    def typical(self) -> float:
        """Stands for the range in a grid. It is never the default, which marks an axis that a trainer ignores."""
        middle = self.rounded(sqrt(self.low * self.high) if self.log else (self.low + self.high) / 2)
        return next(value for value in (middle, self.high, self.low) if value != self.default)

    def rounded(self, value: float) -> float:
        """To three digits, which a person can read and type again."""
        return min(max(round(value) if self.is_whole else float(f"{value:.3g}"), self.low), self.high)

    def to_dict(self) -> dict[str, list[float]]:
        return {"log" if self.log else "linear": [self.low, self.high]}


def parse_search(value: Any) -> AdaptiveSearch | None:
    """None stands for the whole grid."""
    if not isinstance(value, dict):
        if choice("search", value, ("grid", "adaptive")) == "grid":
            return None
        value = {}
    given = mapping(value, "search", ("adaptive", "per_generation"))
    numbers = {name: parse_number(entry, name) for name, entry in given.items()}
    trials = whole_number("adaptive", numbers.get("adaptive", DEFAULT_TRIALS), 1, MAX_ADAPTIVE_TRIALS)
    per_generation = whole_number("per_generation", numbers.get("per_generation", max(4, ceil(trials / 10))), 1)
    return AdaptiveSearch(trials=trials, per_generation=per_generation)


def parse_range(axis: str, value: dict[str, Any]) -> Range:
    if isinstance(default := getattr(Settings(), axis), str):
        raise OsdlError(f"{axis} is not a number, so it cannot have a range. List its values in brackets.")
    return range_of(axis, value, lambda end: getattr(Settings(**{axis: end}), axis), default)


def range_of(axis: str, value: dict[str, Any], checked: Callable[[Any], float], default: float | None = None) -> Range:
    given = mapping(value, axis, ("log", "linear"))
    ends = parse_numbers(next(iter(given.values())), axis) if len(given) == 1 else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise OsdlError(
            f"{axis}: a range is the lowest and then the highest value, as {{log: [2^-14, 2]}} or {{linear: [0, 1]}}."
        )
    low, high = map(checked, ends)
    if "log" in given and low <= 0:
        raise OsdlError(f"{axis}: a log range cannot start at 0. Start it higher, or write {{linear: [0, {high:g}]}}.")
    return Range(low=low, high=high, log="log" in given, default=default)
