"""Refusing ratings that are far outside the scale, which are nearly always slips or marks for "not rated"."""

import numpy as np

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.tables.scale import ReadWarning, Tally, far_outside
from osdl.model.state import State
from osdl.ratings.fitting.fits import Scale

# Fewer ratings than this may have shown only a corner of their scale, so the next may be several times their size.
FEW_RATINGS, FEW_RATINGS_REACH = 30, 5
_IF_NO_RATING = "If it is a slip or means 'not rated', fix or drop it."


def are_outside(values: np.ndarray, scale: tuple[float, float]) -> np.ndarray:
    return (values < np.float32(scale[0])) | (values > np.float32(scale[1]))


def _described(ratings: Events, row: int, name: str) -> str:
    user, item = ratings.user_ids[ratings.users[row]], ratings.item_ids[ratings.items[row]]
    return f"In {name}, user {user!r} gives item {item!r} the rating {ratings.values[row]:g}"


def check_training_ratings(parts: dict[str, Events], scale: Scale) -> None:
    """Refuse stray ratings, as the reader does. A given scale may be narrower than the ratings, to clip results."""
    values = np.concatenate([ratings.values for ratings in parts.values()])
    outside = np.count_nonzero(are_outside(values, scale)) if scale else None
    if outside == 0:
        return
    tally, names = Tally(values), " and ".join(parts)
    advice = f"{_IF_NO_RATING} If it is real, give a scale=(LOW, HIGH) that holds it."
    if (stray := tally.stray()) and not (scale and scale[0] <= stray.value <= scale[1]):
        name, ratings = next(part for part in parts.items() if stray.value in part[1].values)
        first = int(np.argmax(ratings.values == stray.value))
        raise OsdlError(f"{_described(ratings, first, name)}. {stray.reason.capitalize()}. {advice}")
    if scale:
        warn(
            f"{outside:,} of the ratings in {names} are outside the given scale of {scale[0]:g} to {scale[1]:g}. "
            "They are learned from, but predictions stay within it.",
            ReadWarning,
        )
    for doubt in () if scale else tally.doubts():
        warn(f"In {names}, {doubt.reason}. {advice}", ReadWarning)


def check_near_model(ratings: Events, name: str, state: State) -> None:
    baseline, given = state.rating_predictor.baseline, state.schema.scale or []
    ends = [baseline.low, baseline.high, *given]
    if not far_outside(ratings.values, (min(ends), max(ends))).any():
        return
    if (held := state.store.whole).size:  # a given scale may be narrower than the ratings
        ends += [held.values.min(), held.values.max()]
    low, high = min(ends), max(ends)
    far = far_outside(ratings.values, (low, high))
    if not (state.parameters.scale or given) and baseline.item_counts.sum() < FEW_RATINGS:
        far &= np.abs(ratings.values) > FEW_RATINGS_REACH * max(abs(low), abs(high), 1)
    if count := int(far.sum()):
        wider = f"{min(low, ratings.values.min()):g},{max(high, ratings.values.max()):g}"
        raise OsdlError(
            f"{_described(ratings, int(far.argmax()), name)}, which is far outside the model's scale of {low:g} to "
            f"{high:g}{f', as {count:,} ratings are' * (count > 1)}. {_IF_NO_RATING} If it is real, widen the scale "
            f"with model.set_params(scale=({wider})), or on the command line with --scale={wider}."
        )
