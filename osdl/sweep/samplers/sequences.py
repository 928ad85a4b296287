"""From a spec to its trials, where those are sequence models."""

from itertools import product

from osdl.ranking.sequence.settings import SequenceSettings
from osdl.sweep.spec import Spec


def expand_sequences(spec: Spec) -> list[SequenceSettings]:
    axes = spec.sequence or {}
    points = (dict(zip(axes, each, strict=True)) for each in product(*axes.values()))
    return list(dict.fromkeys(SequenceSettings(**point, seed=spec.seed) for point in points))
