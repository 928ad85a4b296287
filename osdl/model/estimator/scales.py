"""Refusing ratings that are far outside the scale, which are nearly always slips or marks for "not rated"."""

from dataclasses import replace

import numpy as np

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.scale import ReadWarning, Tally, far_outside
from osdl.model.frames import Entries
from osdl.model.refreshing import refreshed, updated
from osdl.model.state import State
from osdl.ratings.fitting.fits import Scale

# Fewer ratings than this may have shown only a corner of their scale, so the next may be several times their size.
FEW_RATINGS, FEW_RATINGS_REACH = 30, 5
_IF_NO_RATING = "If it is a slip or means 'not rated', fix or drop it."


def _outside(values: np.ndarray, scale: tuple[float, float]) -> np.ndarray:
    return (values < np.float32(scale[0])) | (values > np.float32(scale[1]))


def check_training_ratings(parts: dict[str, Entries], scale: Scale) -> None:
    """As a file is checked, except that a given scale may be narrower than the ratings, to clip the predictions."""
    values = np.concatenate([entries.values for entries in parts.values()])
    outside = np.count_nonzero(_outside(values, scale)) if scale else None
    if outside == 0:
        return
    tally, names = Tally(values), " and ".join(parts)
    advice = f"{_IF_NO_RATING} If it is real, give a scale=(LOW, HIGH) that holds it."
    if (stray := tally.stray()) and not (scale and scale[0] <= stray.value <= scale[1]):
        name, entries = next(part for part in parts.items() if stray.value in part[1].values)
        first = int(np.argmax(entries.values == stray.value))
        raise OsdlError(f"{entries.describe(first, name)}. {stray.reason.capitalize()}. {advice}")
    if scale:
        warn(
            f"{outside:,} of the ratings in {names} are outside the given scale of {scale[0]:g} to {scale[1]:g}. "
            "They are learned from, but predictions stay within it.",
            ReadWarning,
        )
    for doubt in () if scale else tally.doubts():
        warn(f"In {names}, {doubt.reason}. {advice}", ReadWarning)


def check_near_model(entries: Entries, name: str, state: State) -> None:
    baseline, given = state.rating_predictor.baseline, state.hints.get("scale", [])
    ends = [baseline.low, baseline.high, *given]
    if not far_outside(entries.values, (min(ends), max(ends))).any():
        return
    if state.ratings.size:  # a given scale may be narrower than the ratings
        ends += [state.ratings.values.min(), state.ratings.values.max()]
    low, high = min(ends), max(ends)
    far = far_outside(entries.values, (low, high))
    if not (state.scale or given) and baseline.item_counts.sum() < FEW_RATINGS:
        far &= np.abs(entries.values) > FEW_RATINGS_REACH * max(abs(low), abs(high), 1)
    if count := int(far.sum()):
        wider = f"{min(low, entries.values.min()):g},{max(high, entries.values.max()):g}"
        raise OsdlError(
            f"{entries.describe(int(far.argmax()), name)}, which is far outside the model's scale of {low:g} to "
            f"{high:g}{f', as {count:,} ratings are' * (count > 1)}. {_IF_NO_RATING} If it is real, widen the scale "
            f"with model.set_params(scale=({wider})), or on the command line with --scale={wider}."
        )


def updated_within_scale(state: State, more: Entries) -> State:
    """`updated`, by which even a given scale grows once the user has widened it."""
    if not (state.scale and (given := state.hints.get("scale"))):
        return updated(state, more)
    if not (_outside(more.values, state.scale).any() and _outside(np.array(given, np.float32), state.scale).any()):
        return updated(state, more)
    state = refreshed(updated(replace(state, scale=None), more))
    return replace(state, scale=(state.rating_predictor.baseline.low, state.rating_predictor.baseline.high))
