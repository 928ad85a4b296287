"""Choosing which settings to try."""

from typing import Any

from osdl.evaluation.dataset import Splits
from osdl.evaluation.list_dataset import ListSplits
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.sweep.samplers.base import Sampler, TrialResult
from osdl.sweep.samplers.grid import GridSampler, expand
from osdl.sweep.samplers.rankers import default_trial, expand_rankers
from osdl.sweep.samplers.sequences import expand_sequences
from osdl.sweep.spec import Spec

__all__ = ["Sampler", "TrialResult", "sampler_for"]


def sampler_for(spec: Spec, splits: Splits | ListSplits) -> Sampler:
    grid: list[Any]
    defaults: Any
    if isinstance(splits, Splits):
        grid, axes, defaults = expand(spec, splits), None, None
    elif spec.sequence is None:
        grid, axes, defaults = expand_rankers(spec, splits), spec.ranker, default_trial(splits, spec.seed)
    else:
        grid, axes = expand_sequences(spec), spec.sequence
        defaults = SequenceSettings(seed=spec.seed)
    if spec.adaptive is None:
        return GridSampler(grid)
    # Optuna is loaded only when it is used.
    from osdl.sweep.samplers.adaptive import AdaptiveSampler
    from osdl.sweep.samplers.space import DICTIONARY_AXES, SearchSpace

    space = SearchSpace(grid, spec.ranges, DICTIONARY_AXES if axes is None else list(axes))
    return AdaptiveSampler(spec.adaptive, space, spec.seed, defaults)
