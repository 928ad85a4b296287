"""Choosing which settings to try."""

from osdl.evaluation.dataset import Splits
from osdl.sweep.samplers.base import Sampler, TrialResult
from osdl.sweep.samplers.grid import GridSampler, expand
from osdl.sweep.spec import Spec

__all__ = ["Sampler", "TrialResult", "sampler_for"]


def sampler_for(spec: Spec, splits: Splits) -> Sampler:
    if spec.adaptive is None:
        return GridSampler(spec, splits)
    # Optuna is loaded only when it is used.
    from osdl.sweep.samplers.adaptive import AdaptiveSampler
    from osdl.sweep.samplers.space import SearchSpace

    return AdaptiveSampler(spec.adaptive, SearchSpace(expand(spec, splits), spec.ranges), spec.seed)
