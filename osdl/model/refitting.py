"""Fitting afresh on other data, in the way that a model was fitted. All that this needs is in the model's file."""

from dataclasses import replace

from osdl.core.events import Events
from osdl.core.ids import Ids
from osdl.core.tables.given_features import NONE_GIVEN
from osdl.features.table import FeatureTable
from osdl.model.fitting import WholeFit, rating_feedback, with_ranker
from osdl.model.inputs.arguments import checked_scale
from osdl.model.inputs.training import TrainingInputs
from osdl.model.state import Parameters, State
from osdl.ranking.data import FeatureTables
from osdl.ranking.feedback import Feedback
from osdl.ranking.presets import signals_for
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.registry import signal_type
from osdl.ratings.fitting.fits import fit_predictor, training_set
from osdl.ratings.predictors.blend import BlendPredictor

# For "item" or "user": the ids that have features, and a table with a row for each.
Described = dict[str, tuple[list[str], FeatureTable]]


def fitted_like(like: State, events: Events, features: Described) -> State:
    """A new model of these ratings or events, with the schema, settings, seed and stored rules of `like`.

    What was chosen by hand or by a sweep stays. What a fit chose from the data is chosen again.
    """
    given, predictor = _inputs(like, events, features), like.parameters.predictor
    is_automatic = not predictor or (isinstance(predictor, BlendPredictor) and predictor.choice)
    state = _fitted_automatically(like, given) if is_automatic else _fitted_with_settings(like, given)
    return replace(state, rules=like.rules)


def has_swept_ranker(state: State) -> bool:
    ranker = state.parameters.ranker
    return ranker is not None and not ranker.tuned_size


def learned_again(fit: WholeFit, settings: RankerSettings, before: Feedback) -> State:
    """A model with `settings` that were chosen on other data. Signals are added or dropped to suit this data."""
    old, new = (signals_for(feedback, fit.given.features) for feedback in (before, fit.feedback))
    trained = [name for name in settings.signals if signal_type(name).is_trained]
    usable = {*new, *(name for name in trained if signal_type(name).applies_to(fit.feedback))}
    if usable != {*old, *trained}:
        signals = {name: weight for name, weight in settings.signals.items() if name in usable}
        settings = replace(settings, signals=signals | {x: new[x] for x in new if x not in old}, features=())
    return fit.state(settings=settings)


def _inputs(like: State, events: Events, features: Described) -> TrainingInputs:
    schema, scale = like.schema, checked_scale(like.schema.scale or like.parameters.scale)
    if "event" not in schema.columns:  # an event store may name kinds, which this model does not tell apart
        events = replace(events, kinds=None, kind_names=(), hides=None)
    by_roles = replace(schema, columns={"user": "user", "item": "item"} | schema.columns)
    given = TrainingInputs.indexed(events, None, "the data", scale, by_roles, NONE_GIVEN)
    (users, of_users), (items, of_items) = (
        _with_features(ids, features.get(role)) for role, ids in (("user", given.users), ("item", given.items))
    )
    return replace(
        given,
        users=users,
        items=items,
        rows=given.rows.grown(len(users)),
        features=FeatureTables(of_items, of_users),
        schema=replace(schema, kinds=events.kind_names, scale=None, learns_at_once=False),
    )


def _with_features(ids: Ids, described: tuple[list[str], FeatureTable] | None) -> tuple[Ids, FeatureTable | None]:
    """`ids`, followed by those that have only features, and a newly encoded table for all of them."""
    if described is None:
        return ids, None
    own, table = described
    ids = ids.extended(own)
    return ids, FeatureTable.of(table.columns, table.unused, ids.find(own), len(ids))


def _fitted_automatically(like: State, given: TrainingInputs) -> State:
    """Refit a model that came from `osdl.fit`, or from a sweep for the best lists."""
    before, ranker, predictor = like.feedback, like.parameters.ranker, like.parameters.predictor
    if given.feedback is None:
        feedback = rating_feedback(given, ranking=bool(ranker), repeats=before.repeats, liked=before.liked)
    else:
        repeats = before.repeats if before.repeats_chosen else given.feedback.repeats
        feedback = replace(given.feedback, repeats=repeats, repeats_chosen=before.repeats_chosen)
    seed = predictor.choice.seed if isinstance(predictor, BlendPredictor) and predictor.choice else like.seed
    fit = WholeFit(given, feedback, seed, ranking=bool(ranker))
    if ranker and has_swept_ranker(like):
        return learned_again(fit, ranker.generator.settings, before)
    state = fit.state()
    return state.with_parameters(
        ranker=state.ranker and replace(state.ranker, tuned_size=state.store.training_log.size)
    )


def _fitted_with_settings(like: State, given: TrainingInputs) -> State:
    """Refit a model from `OSDL(...).fit` or a sweep for the lowest error. A blend keeps its members and weights."""
    predictor, grid = like.parameters.predictor, like.parameters.grid
    assert predictor
    rows, items, scale, features = given.rows, len(given.items), given.scale, given.side_features
    if isinstance(predictor, BlendPredictor):
        predictor = predictor.refit(training_set(rows, items, scale, features), grid.metric)
    else:
        predictor = fit_predictor(predictor.dictionary.settings, grid, rows, None, items, scale, features).predictor
    state = given.state(Parameters.of_predictor(predictor, grid, scale))
    return with_ranker(state, None, like.seed) if like.parameters.ranker else state
