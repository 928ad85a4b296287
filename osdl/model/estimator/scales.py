"""Refusing ratings that are far outside the scale, which are nearly always slips or marks for "not rated"."""

from dataclasses import replace

import numpy as np

from osdl.core.errors import OsdlError
from osdl.model.fitting import Scale
from osdl.model.frames import Entries
from osdl.model.state import State

# Fewer ratings than this may have shown only a corner of their scale.
FEW_RATINGS = 50


def _refuse_far(entries: Entries, name: str, low: float, high: float, margin: float, whose: str, fix: str) -> None:
    far = (entries.values <= low - margin) | (entries.values >= high + margin)
    if count := np.count_nonzero(far):
        first, wider = int(far.argmax()), (min(low, entries.values.min()), max(high, entries.values.max()))
        raise OsdlError(
            f"{entries.describe(first, name)}, which is far outside {whose} scale of {low:g} to {high:g}"
            f"{f' ({count:,} ratings are)' * (count > 1)}. If it is a slip or means 'not rated', fix or drop it. "
            f"If it is real, widen the scale with {fix.format(*wider)}."
        )


def _margin(low: float, high: float) -> float:
    """How far beyond its ends a scale may be extended unasked: 0 and 6 pass on a scale of 1 to 5, and 10 does not."""
    return max(high - low, abs(low), abs(high), 1.0)


def check_training_ratings(parts: dict[str, Entries], scale: Scale) -> None:
    for name, entries in parts.items():
        if scale:
            _refuse_far(entries, name, *scale, _margin(*scale), "the given", "scale=({:g}, {:g})")


def check_near_model(entries: Entries, name: str, state: State) -> None:
    baseline = state.predictor.baseline
    low, high = baseline.low, baseline.high
    margin = _margin(low, high)
    if state.scale is None and baseline.item_counts.sum() < FEW_RATINGS:
        margin *= 5
    if given := state.hints.get("scale"):
        low, high = min(low, given[0]), max(high, given[1])
    fix = "model.set_params(scale=({0:g}, {1:g})), or on the command line --scale={0:g},{1:g}"
    _refuse_far(entries, name, low, high, margin, "the model's", fix)


def updated_within_scale(state: State, more: Entries) -> State:
    """`state.updated`, by which even a given scale grows once the user has widened it."""
    if not (state.scale and (given := state.hints.get("scale"))):
        return state.updated(more)
    inside = np.all((more.values >= state.scale[0]) & (more.values <= state.scale[1]))
    if inside or (given[0] >= state.scale[0] and given[1] <= state.scale[1]):
        return state.updated(more)
    state = replace(state, scale=None).updated(more)
    return replace(state, scale=(state.predictor.baseline.low, state.predictor.baseline.high))
