"""A spec's trials as points that Optuna can propose."""

from collections.abc import Mapping, Sequence
from math import inf, prod
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from osdl.ratings.structures import Structure
from osdl.sweep.spec import AXES, Range
from osdl.sweep.trial import TrialSettings

# The `auto` values of an axis depend on those before it.
_FIRST_AXES = ("trainer", "structure", "eta", "ridge")
DICTIONARY_AXES = (*_FIRST_AXES, *(axis for axis in AXES if axis not in _FIRST_AXES))


def _order(value: Any) -> Any:
    """Puts like values side by side, so that a result says something of its neighbours."""
    return (value.kind, value.atoms, len(value.label), value.label) if isinstance(value, Structure) else value


def _branches(grid: Sequence[TrialSettings], axes: Sequence[str]) -> Any:
    """Nested dictionaries, with a level for each axis and its values in order, down to the settings."""
    if not axes:
        return grid[0]
    by_value: dict[Any, list[TrialSettings]] = {}
    for settings in grid:
        by_value.setdefault(getattr(settings, axes[0]), []).append(settings)
    return {value: _branches(by_value[value], axes[1:]) for value in sorted(by_value, key=_order)}


class SearchSpace:
    """`grid` is the spec's, with each range at its typical value.

    A point holds a value for each range, and a position for each list. Positions let `auto` lists differ from one
    structure to the next.
    """

    def __init__(
        self, grid: Sequence[TrialSettings], ranges: Mapping[str, Range], axes: Sequence[str] = DICTIONARY_AXES
    ) -> None:
        self.grid, self._ranges, self._axes, self._root = grid, ranges, axes, _branches(grid, axes)
        self.distributions: dict[str, BaseDistribution] = {}
        self._widths: dict[str, int] = {}
        level = [self._root]
        for axis in self._axes:
            self._widths[axis] = width = max(map(len, level))
            level = [below for branch in level for below in branch.values()]
            if each := ranges.get(axis):
                kind: Any = IntDistribution if each.is_whole else FloatDistribution
                self.distributions[axis] = kind(each.low, each.high, log=each.log)
            elif width > 1 and isinstance(getattr(grid[0], axis), str):
                self.distributions[axis] = CategoricalDistribution(range(width))
            elif width > 1:
                self.distributions[axis] = IntDistribution(0, width - 1)

    @property
    def size(self) -> float:
        """At most how many different trials there are."""
        return len(self.grid) * prod(
            each.high - each.low + 1 if each.is_whole else inf for each in self._ranges.values()
        )

    def _is_ranged(self, axis: str, branch: Mapping[Any, Any]) -> bool:
        """A trainer that has no use for an axis has its default there, and keeps it."""
        return axis in self._ranges and self._ranges[axis].typical in branch

    def settings_at(self, point: Mapping[str, Any]) -> TrialSettings:
        branch, values = self._root, {}
        for axis in self._axes:
            if self._is_ranged(axis, branch):
                values[axis] = self._ranges[axis].rounded(point[axis])
                branch = branch[self._ranges[axis].typical]
            else:
                position = 0 if axis in self._ranges else point.get(axis, 0)
                branch = list(branch.values())[position * len(branch) // self._widths[axis]]
        return type(branch)(**vars(branch) | values)

    def point_of(self, settings: TrialSettings) -> dict[str, Any] | None:
        """None if the settings lie outside the space, as those stored by another release may."""
        branch, point = self._root, {}
        for axis in self._axes:
            value, each = getattr(settings, axis), self._ranges.get(axis)
            if each and self._is_ranged(axis, branch) and each.low <= value <= each.high:
                point[axis], value = value, each.typical
            elif value not in branch:
                return None
            elif axis in self.distributions:
                point[axis] = (
                    each.typical if each else -(-list(branch).index(value) * self._widths[axis] // len(branch))
                )
            branch = branch[value]
        return point
