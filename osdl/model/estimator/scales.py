"""Refusing ratings that are far outside the scale, which are nearly always slips or marks for "not rated"."""

from dataclasses import replace

import numpy as np

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.scale import ReadWarning, Tally, far_outside
from osdl.model.fitting import Scale
from osdl.model.frames import Entries
from osdl.model.state import State

# Fewer ratings than this may have shown only a corner of their scale, so the next may be several times their size.
FEW_RATINGS, FEW_RATINGS_REACH = 30, 5
_IF_NO_RATING = "If it is a slip or means 'not rated', fix or drop it."


def _refuse(entries: Entries, far: np.ndarray, name: str, scale: tuple[float, float], whose: str, fix: str) -> None:
    if count := np.count_nonzero(far):
        wider = min(scale[0], entries.values.min()), max(scale[1], entries.values.max())
        raise OsdlError(
            f"{entries.describe(int(far.argmax()), name)}, which is far outside {whose} scale of {scale[0]:g} to "
            f"{scale[1]:g}{f', as {count:,} ratings are' * (count > 1)}. {_IF_NO_RATING} "
            f"If it is real, widen the scale with {fix.format(*wider)}."
        )


def check_training_ratings(parts: dict[str, Entries], scale: Scale) -> None:
    """As a file is checked, except that a given scale may be a little narrow, to keep predictions off its ends."""
    if scale:
        for name, entries in parts.items():
            _refuse(entries, far_outside(entries.values, scale), name, scale, "the given", "scale=({:g}, {:g})")
            if count := np.count_nonzero((entries.values < scale[0]) | (entries.values > scale[1])):
                warn(
                    f"{count:,} of the ratings in {name} are outside the given scale of {scale[0]:g} to {scale[1]:g}. "
                    "They are learned from, but predictions stay within it.",
                    ReadWarning,
                )
        return
    tally, advice = Tally(), f"{_IF_NO_RATING} If it is real, give scale=(LOW, HIGH)."
    for entries in parts.values():
        tally.add(entries.values)
    if stray := tally.stray():
        name, entries = next(part for part in parts.items() if stray.value in part[1].values)
        first = int(np.argmax(entries.values == stray.value))
        raise OsdlError(f"{entries.describe(first, name)}, and {stray.reason}. {advice}")
    for doubt in tally.doubts():
        warn(f"In {' and '.join(parts)}, {doubt.reason}. {advice}", ReadWarning)


def check_near_model(entries: Entries, name: str, state: State) -> None:
    baseline = state.predictor.baseline
    scale = low, high = baseline.low, baseline.high
    if given := state.hints.get("scale"):
        scale = min(low, given[0]), max(high, given[1])
    far = far_outside(entries.values, scale)
    if not (state.scale or given) and baseline.item_counts.sum() < FEW_RATINGS:
        far &= np.abs(entries.values) > FEW_RATINGS_REACH * max(abs(low), abs(high), 1)
    fix = "model.set_params(scale=({0:g}, {1:g})), or on the command line with --scale={0:g},{1:g}"
    _refuse(entries, far, name, scale, "the model's", fix)


def updated_within_scale(state: State, more: Entries) -> State:
    """`state.updated`, by which even a given scale grows once the user has widened it."""
    if not (state.scale and (given := state.hints.get("scale"))):
        return state.updated(more)
    inside = np.all((more.values >= state.scale[0]) & (more.values <= state.scale[1]))
    if inside or (given[0] >= state.scale[0] and given[1] <= state.scale[1]):
        return state.updated(more)
    state = replace(state, scale=None).updated(more)
    return replace(state, scale=(state.predictor.baseline.low, state.predictor.baseline.high))
