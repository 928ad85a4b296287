"""Hyperparameters chosen from the data's size and noise: a sweep's `auto` values, and what `osdl.fit` trains."""

from dataclasses import dataclass
from math import ceil, log2
from typing import Any

import numpy as np

from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline, spread_of
from osdl.ratings.settings import Settings
from osdl.ratings.structures import Structure, Toroid, Tree

RIDGE_MULTIPLES = (0.18, 0.35, 0.6, 0.9, 1.3, 1.8)
PRIOR_RIDGES = (1.0, 3.0, 10.0)
# Past this many ratings, a second dictionary gains too little for its time and memory.
MAX_BLENDED_RATINGS = 2_000_000
# A variational training holds about atoms² / 2 numbers for each user and item. This many take 600 MB.
MAX_MOMENTS = 150_000_000


@dataclass(frozen=True, kw_only=True)
class RatingsSummary:
    """The statistics from which settings are chosen. `noise` is the deviation of the bias baseline's residuals."""

    users: int
    items: int
    ratings: int
    density: float
    noise: float
    long_tailed: bool

    @classmethod
    def of(cls, train: Rows, baseline: Baseline) -> "RatingsSummary":
        counts, users = baseline.item_counts, int(np.count_nonzero(train.counts))
        if baseline.knows_unrated_items:
            counts = counts[counts > 0]
        density = train.size / users / len(counts)
        return cls(
            users=users,
            items=len(counts),
            ratings=train.size,
            density=density,
            noise=spread_of(baseline.centre(block, "bias").values for block in train.blocks()) or baseline.unit,
            # The paper's step has no prior, and moves every item in every mini-batch: all must be rated often.
            long_tailed=bool(density < 0.1 or np.quantile(counts, 0.05) < 500),
        )

    @property
    def tree_levels(self) -> int:
        """The variational tree's depth: about as many atoms as a user or an item has ratings, from 7 to 31."""
        wanted = round(log2(self.ratings / (self.users + self.items) + 1) + 0.5)
        return max((levels for levels in (4, 5) if levels <= wanted and self.affords(levels)), default=3)

    def affords(self, levels: int) -> bool:
        return (self.users + self.items) * 4**levels / 2 <= MAX_MOMENTS


def auto_kappas(summary: RatingsSummary, structure: Structure, eta: float, ridge: float) -> list[float]:
    """Values of κ to try: powers of two around the one at which an atom's penalty balances the noise."""
    with np.errstate(over="ignore"):
        per_atom = min(float(np.mean((structure.weight_matrix() ** eta).sum(axis=0) ** (1 / eta))), 1e30)
    if ridge:  # the ridge does most of the work, and codes grow as the root of the ratings' scale
        centre, steps = 0.25 * summary.noise**1.5 / per_atom, [-2, 1]
    else:
        centre, steps = 2 * summary.noise * summary.density**0.5 / per_atom, [-2, -1, 0, 1, 2]
    return [2.0 ** (round(log2(centre)) + step) for step in steps]


def auto_ridges(summary: RatingsSummary) -> list[float]:
    return [float(f"{summary.noise * multiple:.2g}") for multiple in RIDGE_MULTIPLES] if summary.long_tailed else [0.0]


def auto_values(axis: str, summary: RatingsSummary, ridge: float) -> list[Any]:
    """The values to try for the online trainer's centering, rho or passes."""
    if axis == "centering":
        return ["bias"] if summary.long_tailed else ["item", "bias"]
    if axis == "rho":
        return [2.0] if ridge else [1 / 32]
    if ridge:
        return [int(np.clip(ceil(200_000 / summary.users), 2, 8))]
    return [min(ceil(60_000 / summary.users), 8)]


def variational_structures(summary: RatingsSummary) -> list[Structure]:
    """The structures for a sweep: trees of 7, 15 and 31 atoms as memory allows, or only the one that suits best."""
    if not summary.long_tailed or summary.ratings > MAX_BLENDED_RATINGS:
        return [Tree(summary.tree_levels)]
    return [Tree(levels) for levels in (3, 4, 5) if levels == 3 or summary.affords(levels)]


def variational_rounds(summary: RatingsSummary) -> int:
    """The number of rounds for a sweep. With few ratings the priors matter more, and they converge slowly."""
    return 24 if summary.long_tailed else 12


def settings_to_blend(summary: RatingsSummary, seed: int) -> list[Settings]:
    """The settings that `osdl.fit` blends. They differ in size, and in how far they trust implicit feedback."""
    levels, (light, middle, heavy) = summary.tree_levels, PRIOR_RIDGES
    sizes = [(levels, middle)]
    if summary.ratings <= MAX_BLENDED_RATINGS:
        sizes += [(levels, heavy), (levels - 1, light)]
    blended = [
        Settings(Tree(size), trainer="variational", prior_ridge=ridge, seed=seed + index)
        for index, (size, ridge) in enumerate(sizes)
    ]
    if summary.long_tailed:
        return blended
    toroid = Toroid()
    online = {axis: auto_values(axis, summary, 0)[0] for axis in ("centering", "rho", "passes")}
    return [*blended, Settings(toroid, kappa=auto_kappas(summary, toroid, 0.5, 0)[2], seed=seed, **online)]
