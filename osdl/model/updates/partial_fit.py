"""What `OSDL.partial_fit` does with a caller's frames."""

from typing import Any

import numpy as np

from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.model.inputs.frames import warn_of_blanks, warn_of_repeats, warn_of_unmatched
from osdl.model.inputs.later import events_for
from osdl.model.inputs.scales import are_outside
from osdl.model.inputs.training import validation_rows, without_leaks
from osdl.model.state import State
from osdl.model.updates.learning import refreshed
from osdl.model.updates.live import kept_up
from osdl.model.updates.recording import updated
from osdl.ratings.fitting.fits import correct


def partially_fitted(state: State, more: Any, validation: Any, y: Any, retrain: bool) -> State:
    if retrain not in (True, False):
        raise OsdlError(f"retrain must be True or False, not {retrain!r}.")
    if validation is not None and not retrain:
        raise OsdlError("validation makes the model choose again, which retrain=False forbids. Leave one out.")
    if len((events := events_for(state, more, "the update", y=y, allow_empty=True, default_kind=None)).values):
        warn_of_repeats(events, "the update")
        warn_of_blanks(events.user_ids, events.item_ids, "the update")
        warn_of_unmatched(events, state.users, state.items, "the update", new_items=True)
        if _widens_scale(state, events):
            state = _widened(state, events, retrain)
        else:
            state = updated(state, events) if retrain else kept_up(state, events)
    return state if validation is None else _validated(state, events_for(state, validation, "validation"))


def _widens_scale(state: State, more: Events) -> bool:
    """Whether these ratings are outside the scale that was given for the fit, which the user has since widened."""
    scale, wider = state.parameters.scale, state.schema.scale
    if not (scale and wider):
        return False
    return bool(are_outside(more.values, scale).any() and are_outside(np.array(wider, np.float32), scale).any())


def _widened(state: State, more: Events, retrain: bool) -> State:
    if not retrain:
        raise OsdlError("A wider scale has to be learned. Give the first ratings that need it without retrain=False.")
    state = refreshed(updated(state.with_parameters(scale=None), more))
    return state.with_parameters(scale=(state.rating_predictor.baseline.low, state.rating_predictor.baseline.high))


def _validated(state: State, validation: Events) -> State:
    """With the correction and the intervals chosen again, and these pairs kept off the lists."""
    state = refreshed(state)
    learned = state.store.learned
    held_out = without_leaks(validation, learned, state.users, state.items, repeats=state.feedback.repeats)
    if not held_out:
        return state
    targets = validation_rows(held_out, state.users, state.items)
    if state.predictor:
        predictor = correct(state.predictor, state.parameters.grid, learned.without_times(), targets.without_times())
        state = state.with_parameters(predictor=predictor)
    return state.with_held_out(held_out) if state.ranker or state.store.held_out.pairs.size else state
