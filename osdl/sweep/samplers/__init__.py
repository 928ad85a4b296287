"""Choosing which settings to try."""

from osdl.evaluation.dataset import Splits
from osdl.sweep.samplers.base import Sampler, TrialResult
from osdl.sweep.samplers.grid import GridSampler
from osdl.sweep.spec import Spec

__all__ = ["Sampler", "TrialResult", "sampler_for"]


def sampler_for(spec: Spec, splits: Splits) -> Sampler:
    return GridSampler(spec, splits)
