"""Choosing which settings to try."""

from osdl.evaluation.dataset import Splits
from osdl.evaluation.list_dataset import ListSplits
from osdl.sweep.samplers.base import Sampler, TrialResult
from osdl.sweep.samplers.grid import GridSampler, expand
from osdl.sweep.samplers.rankers import default_trial, expand_rankers
from osdl.sweep.spec import Spec

__all__ = ["Sampler", "TrialResult", "sampler_for"]


def sampler_for(spec: Spec, splits: Splits | ListSplits) -> Sampler:
    grid = expand(spec, splits) if isinstance(splits, Splits) else expand_rankers(spec, splits)
    if spec.adaptive is None:
        return GridSampler(grid)
    # Optuna is loaded only when it is used.
    from osdl.sweep.samplers.adaptive import AdaptiveSampler
    from osdl.sweep.samplers.space import DICTIONARY_AXES, SearchSpace

    axes = DICTIONARY_AXES if spec.ranker is None else list(spec.ranker)
    defaults = None if isinstance(splits, Splits) else default_trial(splits, spec.seed)
    return AdaptiveSampler(spec.adaptive, SearchSpace(grid, spec.ranges, axes), spec.seed, defaults)
