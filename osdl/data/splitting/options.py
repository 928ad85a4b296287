"""How the user wants the ratings split. This module is light, as `osdl --help` imports it."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any

from osdl.core.checks import choice
from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import parsed_target

SPLITS = ("train", "validation", "test")
TRAIN, VALIDATION, TEST = range(3)
METHODS = ("random", "time", "user-time")
DEFAULT_FRACTIONS = (0.8, 0.1, 0.1)
Fractions = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class SplitOptions:
    """Which ratings are for training, which for validation (choosing settings), and which for the final test.

    Args:
        method: "random" goes by a hash of the seed, the user and the item. "time" holds out the latest ratings of
            all, and "user-time" holds out each user's latest. The default is "random". For a log with times it is
            "time", or "user-time" if they only number each user's own events.
        fractions: The shares of training, validation and test, as "80,10,10" (the default) or (0.8, 0.1, 0.1).
            With `test`, there are only two: those of training and validation, by default 90 and 10.
        test: Test ratings of your own, as a file or a data frame.
        validation: Validation ratings of your own, to go with `test`. Without them, `method` and `fractions` take
            the validation ratings out of the training ratings.
        target: The kinds of event to predict, such as "buy": a list, or text with commas. A random split holds out
            only events of these kinds, and "user-time" holds out each user's latest of them, with all that follows.
    """

    method: str | None = None
    fractions: Any = None
    test: Any = None
    validation: Any = None
    target: Any = None

    def __post_init__(self) -> None:
        if self.validation is not None and self.test is None:
            raise OsdlError("--validation needs --test too. Give both files, or only --test.")
        if self.validation is not None and (self.method is not None or self.fractions is not None):
            raise OsdlError("With --test and --validation nothing is left to split. Leave out --split and --fractions.")
        if self.method is not None:
            object.__setattr__(self, "method", choice("--split", str(self.method).replace("_", "-"), METHODS))
        if self.fractions is not None:
            object.__setattr__(self, "fractions", _fractions(self.fractions, self.test is not None))
        if self.target is not None:
            object.__setattr__(self, "target", parsed_target(self.target))
        for name, source in self.given.items():
            if isinstance(source, os.PathLike):
                object.__setattr__(self, name, os.fspath(source))

    @property
    def given(self) -> dict[str, Any]:
        """The user's own held-out ratings, by the name of their part."""
        parts = {"validation": self.validation, "test": self.test}
        return {name: source for name, source in parts.items() if source is not None}

    @property
    def is_default(self) -> bool:
        """Whether nothing was asked for, apart from any target."""
        return self.method is None and self.fractions is None and not self.given

    @property
    def by_time(self) -> bool:
        return self.method in ("time", "user-time")

    @property
    def shares(self) -> Fractions:
        """How the main sources are divided among SPLITS."""
        if self.validation is not None:
            return (1.0, 0.0, 0.0)
        if self.test is not None:
            train, validation = self.fractions or (0.9, 0.1)
            return (train, validation, 0.0)
        return self.fractions or DEFAULT_FRACTIONS

    def to_dict(self) -> dict[str, Any]:
        """The manifest's record of the split. `given` names the parts that came as they are."""
        method = "given" if self.validation is not None else self.method or "random"
        record: dict[str, Any] = {"method": method, "fractions": list(self.shares), "given": list(self.given)}
        return record | ({"target": list(self.target)} if self.target else {})


def _fractions(given: Any, has_test: bool) -> tuple[float, ...]:
    try:
        parts = re.split(r"[\s,/:]+", given.replace("%", "").strip()) if isinstance(given, str) else list(given)
        numbers = [float(part) for part in parts]
    except (TypeError, ValueError):
        numbers = []
    total = sum(numbers)
    adds_up = any(math.isclose(total, whole, rel_tol=1e-6) for whole in (1, 100))
    if len(numbers) != 3 - has_test or not adds_up or min(numbers) <= 0:
        wanted = "training, validation and test, such as 80,10,10"
        if has_test:
            wanted = "training and validation alone when there is a --test, such as 90,10"
        raise OsdlError(
            f"--fractions takes the shares of {wanted}, not {given!r}. Each is above 0, and they add up to 100 or to 1."
        )
    return tuple(round(number / total, 12) for number in numbers)
