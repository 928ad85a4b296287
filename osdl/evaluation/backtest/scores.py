"""Each system's scores in each period, and how sure their differences are."""

from typing import Any

import numpy as np

from osdl.core.ids import Ids
from osdl.evaluation.measures import MODEL
from osdl.metrics.bootstrap import interval, resampled_sums, user_groups


class Scores:
    """Sums of scores by group of users, for the bootstrap. A user is in the same group in all periods."""

    def __init__(self, users: Ids, seed: int) -> None:
        self._users, self._seed = users, seed
        self._groups = user_groups(len(users), np.random.default_rng(seed))
        self._sums: dict[tuple[str, str, int], np.ndarray] = {}

    def add(self, measure: str, system: str, period: int, users: Ids, sums: np.ndarray, counts: np.ndarray) -> None:
        """For each of `users`: the sum of their scores or, for "rmse", of their squared errors, and how many."""
        groups, size = self._groups[self._users.find(users.texts)], self._groups.max() + 1
        self._sums[measure, system, period] = np.stack([np.bincount(groups, each, size) for each in (sums, counts)])

    def figures(self) -> list[dict[str, Any]]:
        """One for each measure, system and period, and one for all of a system's periods together, as period None."""
        table = np.concatenate(list(self._sums.values())).astype(float)
        totals = np.column_stack([table.sum(axis=1), resampled_sums(table, self._seed)])
        drawn = dict(zip(self._sums, totals.reshape(len(self._sums), 2, -1), strict=True))

        def means(measure: str, system: str, periods: list[int]) -> np.ndarray:
            sums, counts = np.sum([drawn[measure, system, period] for period in periods], axis=0)
            return _ratio(sums, counts) ** (0.5 if measure == "rmse" else 1)

        figures = []
        for measure, system in dict.fromkeys(key[:2] for key in drawn):
            periods = sorted(period for *rest, period in drawn if rest == [measure, system])
            for period in (*periods, None):
                own, fresh = (means(measure, each, [period] if period else periods) for each in (system, MODEL))
                value, low, high = _with_interval(own)
                change, change_low, change_high = _with_interval(_ratio(own, fresh) - 1)
                figures.append(
                    {"measure": measure, "system": system, "period": period, "value": value, "low": low, "high": high}
                    | {"change": change, "change_low": change_low, "change_high": change_high}
                )
        return figures


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0)


def _with_interval(values: np.ndarray) -> list[float]:
    """The first value, and an interval from the others, which are its draws. It is NaN if many of those are."""
    draws = values[1:][~np.isnan(values[1:])]
    return [float(values[0]), *(interval(draws) if len(draws) > 0.975 * len(values) else [np.nan, np.nan])]
