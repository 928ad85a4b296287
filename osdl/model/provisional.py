"""A rating predictor that allows for a backlog, from which it has not yet learned."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.ranking.spare import with_spare_items
from osdl.ratings.baseline import DAMPING, Baseline
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.predictors.base import Predictor


def residuals_of(baseline: Baseline, learned: Histories, later: Histories) -> Histories:
    """How far each of some users' `later` ratings is above the `learned` one that it replaces, or else the baseline."""
    history = learned.merged(later)
    expected = baseline.predict(_within(history, baseline), _as_targets(later, baseline))
    expected[later.among(learned)] = learned.values[learned.among(later)]
    return later.without_times().with_values(later.values - expected)


def _within(history: Rows, baseline: Baseline) -> Rows:
    is_known = history.items < len(baseline.item_counts)
    return history if is_known.all() else history.where(is_known)


def _as_targets(targets: Rows, baseline: Baseline) -> Rows:
    items = np.where(targets.items < len(baseline.item_counts), targets.items, np.int32(-1))
    return Rows(targets.starts, items, targets.values)


def _needs_refresh(*arguments: Any, **keywords: Any) -> NoReturn:
    raise TypeError("Only the predictor of a refreshed state can learn or be stored.")


@dataclass(frozen=True)
class ProvisionalPredictor(Predictor):
    """A read-only view of the `learned` predictor, which takes the new items of the `catalogue` as cold starts.

    Each item then moves by the damped mean of the backlog's `residuals`, as its effect in the baseline would.
    """

    learned: Predictor
    residuals: Rows
    catalogue: int
    scale: tuple[float, float]

    @cached_property
    def baseline(self) -> Baseline:  # type: ignore[override]
        baseline = self.learned.baseline
        if self.catalogue > (known := len(baseline.item_counts)):
            baseline = with_spare_items(self.learned, known, self.catalogue, baseline.grown).first_items(self.catalogue)
        return replace(baseline, low=self.scale[0], high=self.scale[1])

    @cached_property
    def dictionary(self) -> Dictionary:  # type: ignore[override]
        """The learned dictionary, with a row of zeros for each new item. It cannot be trained."""
        own = self.learned.dictionary
        if not (more := self.catalogue - len(own.matrix)):
            return own
        return Dictionary(own.settings, np.pad(own.matrix, [(0, more), (0, 0)]), {}, own.steps)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """How far the backlog moves each item's predictions. A last 0 is for unknown items."""
        items, values = self.residuals.items, self.residuals.values
        counts = self.baseline.item_counts[items] + np.bincount(items)[items]
        return np.bincount(items, values / (counts + DAMPING), self.catalogue + 1)

    kind = property(lambda self: self.learned.kind)
    correction = property(lambda self: self.learned.correction)
    intervals = property(lambda self: self.learned.intervals)
    scheme = property(lambda self: self.learned.scheme)
    uses_blas = property(lambda self: self.learned.uses_blas)

    def code(self, history: Rows) -> Any:
        return self.learned.code(_within(history, self.learned.baseline))

    def scores(self, users: Any, targets: Rows) -> np.ndarray:
        scores = self.learned.scores(users, _as_targets(targets, self.learned.baseline))
        return scores + self._shifts[targets.items].astype(np.float32)

    def contributions(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        known, shares = len(self.learned.baseline.item_counts), np.zeros(history.size)
        is_known = history.items < known
        shares[is_known], named = self.learned.contributions(history.where(is_known), item if item < known else -1)
        return shares, named | {"(baseline)": named["(baseline)"] + float(self._shifts[item])}

    updated = retrains = with_replaced = is_quick_to_repeat = with_recent = with_features = _needs_refresh
    described = refit = without_statistics = to_parts = from_parts = _needs_refresh
