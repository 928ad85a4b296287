"""From a spec to its trials, with `auto` values scaled to the training ratings."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, log2
from typing import Any

import numpy as np

from osdl.evaluation.dataset import Splits
from osdl.model.settings import Settings
from osdl.model.structures import Structure
from osdl.sweep.samplers.base import TrialResult
from osdl.sweep.spec import AUTO, Spec
from osdl.sweep.trial import trial_key


@dataclass(frozen=True)
class Shape:
    """What `auto` goes by. `noise` is the spread of the ratings that the biases leave."""

    users: int
    density: float
    noise: float
    long_tailed: bool

    @classmethod
    def of(cls, splits: Splits) -> "Shape":
        train, counts = splits.train, splits.baseline.item_counts
        users = int(np.count_nonzero(train.counts))
        density = train.size / users / len(counts)
        noise = float(splits.baseline.centre(train, "bias").values.std()) or splits.baseline.unit
        # The paper's step has no prior, and moves every item in every mini-batch: all must be rated often.
        return cls(users, density, noise, long_tailed=bool(density < 0.1 or np.quantile(counts, 0.05) < 500))


def _auto_kappas(shape: Shape, structure: Structure, eta: float, ridge: float) -> list[float]:
    """Powers of two around the κ at which one atom's penalty matches the pull of noise on it."""
    with np.errstate(over="ignore"):
        per_atom = min(float(np.mean((structure.weight_matrix() ** eta).sum(axis=0) ** (1 / eta))), 1e30)
    if ridge:  # the ridge does most of the work, and codes grow as the root of the ratings' scale
        centre, steps = 0.25 * shape.noise**1.5 / per_atom, [-2, 1]
    else:
        centre, steps = 2 * shape.noise * shape.density**0.5 / per_atom, [-2, -1, 0, 1, 2]
    return [2.0 ** (round(log2(centre)) + step) for step in steps]


def _auto_values(axis: str, shape: Shape, ridge: float) -> list[Any]:
    if axis == "centering":
        return ["bias"] if shape.long_tailed else ["item", "bias"]
    if axis == "rho":
        return [2.0] if ridge else [1 / 32]
    if ridge:
        return [int(np.clip(ceil(200_000 / shape.users), 2, 8))]
    return [min(ceil(60_000 / shape.users), 8)]


def expand(spec: Spec, splits: Splits) -> list[Settings]:
    """Every trial, shuffled with the seed."""
    shape, ridges = Shape.of(splits), spec.axes["ridge"]
    if ridges == AUTO:
        multiples = (0.18, 0.35, 0.6, 0.9, 1.3, 1.8)
        ridges = [float(f"{shape.noise * multiple:.2g}") for multiple in multiples] if shape.long_tailed else [0.0]
    trials = []
    for structure, eta, ridge in product(spec.structures, spec.axes["eta"], ridges):
        axes = {**spec.axes, "eta": [eta], "ridge": [ridge]}
        if axes["kappa"] == AUTO:
            axes["kappa"] = _auto_kappas(shape, structure, eta, ridge)
        axes = {axis: _auto_values(axis, shape, ridge) if values == AUTO else values for axis, values in axes.items()}
        trials += [
            Settings(structure, seed=spec.seed, **dict(zip(axes, chosen, strict=True)))
            for chosen in product(*axes.values())
        ]
    # The key is a hash of the settings and the seed, so its order is a seeded shuffle.
    return sorted(trials, key=trial_key)


class GridSampler:
    """The whole grid, as one generation."""

    def __init__(self, spec: Spec, splits: Splits) -> None:
        self._trials = expand(spec, splits)
        self.expected_trials = len(self._trials)

    def propose(self, generations: Sequence[Sequence[TrialResult]]) -> list[Settings]:
        return [] if generations else self._trials
