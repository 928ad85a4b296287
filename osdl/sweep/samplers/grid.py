"""From a spec to its trials, with `auto` values scaled to the training ratings."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from osdl.evaluation.dataset import Splits
from osdl.ratings.settings import Settings
from osdl.ratings.structures import Structure, Toroid, Tree
from osdl.ratings.trainers.suggestions import (
    PRIOR_RIDGES,
    RatingsSummary,
    auto_kappas,
    auto_ridges,
    auto_values,
    variational_rounds,
    variational_structures,
)
from osdl.sweep.samplers.base import TrialResult
from osdl.sweep.spec import AUTO, Spec
from osdl.sweep.trial import TrialSettings, trial_key

# A worker needs about 40 bytes for each entry of an online dictionary, and each trial stores one.
_MAX_ONLINE_ENTRIES = 5_000_000
# The variational trainer has no mini-batches and learns its own biases, so these would only repeat a trial.
_ONLINE_AXES = ("rho", "batch_size", "centering", "ridge")


def _combinations(structure: Structure, axes: dict[str, Any], seed: int) -> list[Settings]:
    return [Settings(structure, seed=seed, **dict(zip(axes, each, strict=True))) for each in product(*axes.values())]


def _online_trials(spec: Spec, summary: RatingsSummary, trainer: str) -> list[Settings]:
    structures, ridges = spec.structures, auto_ridges(summary) if spec.axes["ridge"] == AUTO else spec.axes["ridge"]
    # On a long tail, kappas tie, and so do structures of one kind. These trials are there to differ in the blend.
    few = spec.auto_structures and summary.long_tailed
    if few:
        small = [each for each in (Tree(4), Tree(5), Toroid()) if each.atoms * summary.items <= _MAX_ONLINE_ENTRIES]
        structures = tuple(small) or (Tree(3),)
    trials = []
    for structure, eta, ridge in product(structures, spec.axes["eta"], ridges):
        axes = {**spec.axes, "eta": [eta], "ridge": [ridge], "trainer": [trainer]}
        del axes["prior_ridge"]
        if axes["kappa"] == AUTO:
            axes["kappa"] = auto_kappas(summary, structure, eta, ridge)[: 1 if few else None]
        axes = {axis: auto_values(axis, summary, ridge) if values == AUTO else values for axis, values in axes.items()}
        trials += _combinations(structure, axes, spec.seed)
    return trials


def _variational_trials(spec: Spec, summary: RatingsSummary) -> list[Settings]:
    # The prior covariance is learned, and leaves the group penalty nothing to add: all small kappas tie.
    automatic = {"kappa": [Settings.kappa], "passes": [variational_rounds(summary)], "prior_ridge": PRIOR_RIDGES}
    axes = {axis: values for axis, values in spec.axes.items() if axis not in _ONLINE_AXES}
    axes = {
        axis: automatic[axis] if values == AUTO else values
        for axis, values in (axes | {"trainer": ["variational"]}).items()
    }
    axes["passes"] = [variational_rounds(summary) if passes == 1 else passes for passes in axes["passes"]]
    structures = variational_structures(summary) if spec.auto_structures else spec.structures
    if spec.auto_structures and not summary.long_tailed and spec.axes["prior_ridge"] == AUTO:
        axes["prior_ridge"] = [Settings.prior_ridge]  # where all items are rated often, the priors hardly matter
    return [trial for structure in structures for trial in _combinations(structure, axes, spec.seed)]


def expand(spec: Spec, splits: Splits) -> list[Settings]:
    """Every trial, shuffled with the seed."""
    summary, trials = RatingsSummary.of(splits.train, splits.baseline), set()
    for trainer in ("online", "variational") if spec.axes["trainer"] == AUTO else spec.axes["trainer"]:
        trials.update(
            _variational_trials(spec, summary) if trainer == "variational" else _online_trials(spec, summary, trainer)
        )
    # The key is a hash of the settings and the seed, so its order is a seeded shuffle.
    return sorted(trials, key=trial_key)


class GridSampler:
    """The whole grid, as one generation."""

    def __init__(self, trials: Sequence[TrialSettings]) -> None:
        self._trials, self.expected_trials = list(trials), len(trials)

    def propose(self, generations: Sequence[Sequence[TrialResult]]) -> list[TrialSettings]:
        return [] if generations else self._trials
