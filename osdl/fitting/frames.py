"""Fitting a model to a frame of ratings or events."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from osdl.core.checks import warn, whole_number
from osdl.core.errors import OsdlError
from osdl.core.system.progress import progress_bar
from osdl.core.tables.columns import PAIR, Names, feedback_of, opened
from osdl.core.tables.feedback import EVENT_ROLES, EVENTS, is_detail
from osdl.core.tables.given_features import GivenFeatures
from osdl.core.tables.scale import ReadWarning
from osdl.model.fitting import WholeFit, rating_feedback
from osdl.model.inputs.frames import RATED
from osdl.model.inputs.training import TrainingInputs
from osdl.model.state import State
from osdl.ranking.graph import MOST_COUNTED
from osdl.ratings.fitting.fits import Scale


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Those arguments of `osdl.fit` that do not say how a table is written. With None, the log decides `repeats`."""

    ranking: bool = True
    seed: int = 0
    progress: bool | None = None
    id_type: str = "integer"
    repeats: bool | None = None
    liked: float | None = None
    target: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))
        if self.ranking not in (True, False):
            raise OsdlError(f"ranking must be True or False, not {self.ranking!r}.")


def fit_frame(
    table: Any,
    validation: Any,
    options: FitOptions,
    features: GivenFeatures,
    *,
    named: Names,
    feedback: str,
    event_weights: Any,
    scale: Scale,
) -> State:
    """`named` has the columns that the caller named, by their roles."""
    frame = opened(table, "ratings", PAIR if feedback == EVENTS else RATED)
    if feedback_of(frame, "ratings", named, feedback, event_weights) == EVENTS:
        check_for_log(options, scale)
        id_type, target = options.id_type, options.target
        given = TrainingInputs.of_log(frame, validation, named, event_weights, id_type, features, target)
    else:
        given = rating_inputs(frame, validation, options, features, named=named, scale=scale)
    return fit_inputs(given, options)


def check_for_log(options: FitOptions, scale: Scale) -> None:
    for name, is_given in (
        ("ranking=False", not options.ranking),
        ("scale", scale is not None),
        ("liked", options.liked is not None),
    ):
        if is_given:
            raise OsdlError(f"{name} is for ratings, and this table is read as a log of events. Leave it out.")


def rating_inputs(
    frame: Any, validation: Any, options: FitOptions, features: GivenFeatures, *, named: Names, scale: Scale
) -> TrainingInputs:
    return TrainingInputs.of_ratings(
        frame,
        validation,
        scale=scale,
        named={role: name for role, name in named.items() if role not in EVENT_ROLES and not is_detail(role)},
        id_type=options.id_type,
        name="ratings",
        timed=options.ranking,
        features=features,
    )


def fit_inputs(given: TrainingInputs, options: FitOptions) -> State:
    if given.feedback is None:
        feedback = rating_feedback(given, ranking=options.ranking, repeats=bool(options.repeats), liked=options.liked)
    elif options.repeats is None:
        feedback = given.feedback
    else:
        feedback = replace(given.feedback, repeats=options.repeats, repeats_chosen=True)
    whole = WholeFit(given, feedback, options.seed, ranking=options.ranking)
    with progress_bar(whole.steps, options.progress) as steps:
        state = whole.state(steps)
    if state.ranker and (common := int(np.sum(state.ranker.generator.item_counts >= MOST_COUNTED))):
        warn(
            f"The neighbours of {common:,} much-used item{'s' * (common != 1)} were counted on an even sample of at "
            f"most {MOST_COUNTED:,} of each one's users. All other counts cover every user.",
            ReadWarning,
        )
    return state.with_parameters(
        ranker=state.ranker and replace(state.ranker, tuned_size=state.store.training_log.size)
    )
