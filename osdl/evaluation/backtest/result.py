"""What a backtest found, and that as a frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osdl.evaluation.measures import BIAS, BUY_AGAIN, MODEL, MOST_LIKED, RECENT_FAVOURITES
from osdl.metrics.ranking import MEASURES

CURRENT = "current"
BASELINES = (BUY_AGAIN, RECENT_FAVOURITES, MOST_LIKED, BIAS)
# The ways in which an old model may be kept in use.
WAYS = UNCHANGED, HISTORIES, UPDATED = "unchanged", "histories", "updated"
_NO_FIGURE = dict.fromkeys(("value", "low", "high", "change", "change_low", "change_high"), np.nan)


def aged(way: str, age: int) -> str:
    """The name of the system whose model was fitted `age` periods before the one in which it is measured."""
    return f"{way}_{age}"


@dataclass(frozen=True, kw_only=True)
class Backtest:
    """`periods` describes each period, and `figures` is what `Scores.figures` returns."""

    name: str
    feedback: str
    target: tuple[str, ...] = ()
    k: int
    periods: list[dict[str, Any]]
    figures: list[dict[str, Any]]
    notes: list[str]

    @cached_property
    def _by_key(self) -> dict[tuple[str, str, int | None], dict[str, Any]]:
        return {(each["measure"], each["system"], each["period"]): each for each in self.figures}

    def figure(self, measure: str, system: str, period: int | None = None) -> dict[str, Any]:
        """By default, that of all periods together. What was not measured is NaN."""
        return self._by_key.get((measure, system, period), _NO_FIGURE)

    @property
    def measures(self) -> list[str]:
        """Those on which the systems are compared."""
        return [measure for measure in ("ndcg", "rmse") if (measure, MODEL, None) in self._by_key]

    @property
    def ages(self) -> list[int]:
        return [age for age in range(1, len(self.periods)) if ("ndcg", aged(UNCHANGED, age), None) in self._by_key]

    def rivals(self, measure: str) -> list[str]:
        return [system for system in (CURRENT, *BASELINES) if (measure, system, None) in self._by_key]

    def best_baseline(self, measure: str) -> str:
        baselines = [system for system in self.rivals(measure) if system != CURRENT]
        return max(baselines, key=lambda system: self.figure(measure, system)["value"])  # of errors there is only one

    @property
    def period_days(self) -> float | None:
        """The mean length of a period, if the times are dates."""
        span = self.periods[-1]["end"] - self.periods[0]["start"]
        return span / pd.Timedelta(days=len(self.periods)) if isinstance(span, pd.Timedelta) else None

    def to_frame(self) -> pd.DataFrame:
        columns = {}
        for measure in self.measures:
            columns[measure] = measure, MODEL, "value"
            columns |= {f"{measure}_{end}": (measure, MODEL, end) for end in ("low", "high")}
            old = [aged(way, age) for age in self.ages for way in WAYS]
            columns |= {f"{measure}_{system}": (measure, system, "value") for system in (*self.rivals(measure), *old)}
        others = (each for each in (*MEASURES, "mae") if each not in columns and (each, MODEL, None) in self._by_key)
        columns |= {measure: (measure, MODEL, "value") for measure in list(others)}
        return pd.DataFrame(
            row | {name: self.figure(of, system, row["period"])[part] for name, (of, system, part) in columns.items()}
            for row in self.periods
        )
