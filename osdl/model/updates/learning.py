"""Bringing a model's parameters up to date with the entries that its store has recorded."""

from dataclasses import replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.system.threads import single_threaded_blas
from osdl.model.state import State
from osdl.model.updates import policy
from osdl.model.updates.sessions import unclaimed
from osdl.ranking.data import TrainingData
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.ranker import Ranker
from osdl.ranking.survey import feedback_of_log
from osdl.ranking.training.pipeline import fit_ranker, training_data
from osdl.ratings.fitting.updating import updated_predictor


def refreshed(state: State, *, is_streamed: bool = True) -> State:
    """With the backlog learned. `is_streamed` says that it was gathered from several updates."""
    state = replace(state, activity=None) if state.activity else state
    if not (backlog := state.store.backlog):
        return state
    users, items = (ids if type(ids) is Ids else Ids(ids.texts) for ids in (state.users, state.items))
    guests = None if state.store.guests is None else backlog.guests
    state = learned_from(state, backlog.for_all(len(users)), len(items), guests, is_streamed=is_streamed)
    return replace(state.with_store(users=users, items=items, backlog=None), residuals=None)


def learned_from(
    state: State, new: Histories, catalogue: int, guests: Histories | None = None, *, is_streamed: bool
) -> State:
    """The state after learning `new`, which may bring new users and items. The backlog is left as it is."""
    before, held = state.parameters, state.store.learned
    log, predictor = state.store.joined(held, new), before.predictor
    if predictor:
        predictor = updated_predictor(
            predictor,
            held.without_times(),
            new.without_times(),
            catalogue,
            widen=before.scale is None,
            metric=before.grid.metric,
            is_streamed=is_streamed,
        )
    features = before.features.grown(catalogue, len(new))
    state = state.with_parameters(predictor=predictor, features=features).with_store(learned=log)
    if guests is not None and state.store.guests is not None:
        state = state.with_store(guests=unclaimed(state.store.guests.with_events(guests), log))
    if not (ranker := before.ranker):
        return state
    touched, added = log.take(np.flatnonzero(new.counts)).items, new.size
    if guests is not None:
        touched, added = np.append(touched, guests.items), added + guests.size
    log = state.store.training_log
    if policy.is_tuning_due(ranker, held.size, added, log.size):
        ranker = _tuned_again(state, ranker, catalogue)
    else:
        data = ranker.generator.training_data(log, catalogue, features)
        with single_threaded_blas():
            ranker = replace(ranker, generator=_updated_generator(ranker.generator, data, held, new, touched))
    return state.with_parameters(ranker=ranker, feedback=ranker.feedback)


def _updated_generator(
    generator: CandidateGenerator, data: TrainingData, held: Histories, new: Histories, touched: np.ndarray
) -> CandidateGenerator:
    if not data.feedback.is_events:
        users = np.flatnonzero(new.counts)
        own = new.take(users)
        added = own.items[~own.among(held.take_any(users))]
        # A rating that was replaced is no longer one that the signals rightly learned from.
        generator = replace(generator, fitted_size=generator.fitted_size - (new.size - len(added)))
        if len(recent := data.recent_counts):  # the new ratings are the latest, and push out as many of the older
            recent = np.pad(recent * np.exp(-len(added) / max(recent.sum(), 1)), (0, data.catalogue - len(recent)))
            data = replace(data, recent_counts=(recent + np.bincount(added, minlength=data.catalogue)).astype("f4"))
    if policy.are_signals_due(generator, data):
        return generator.refitted(data)
    return generator.updated(data, touched)


def _tuned_again(state: State, ranker: Ranker, catalogue: int) -> Ranker:
    """The ranker that `osdl.fit` would now make."""
    log, feedback, features = state.profiled(state.store.training_log), ranker.feedback, state.parameters.features
    if feedback.is_events:  # without times, the log no longer shows which pairs were repeated
        is_kept = feedback.repeats_chosen or not feedback.has_order
        fresh = feedback_of_log(log, feedback.repeats if is_kept else None, feedback.target)
        feedback = replace(fresh, repeats_chosen=feedback.repeats_chosen, timing=feedback.timing)
    data = replace(
        training_data(log, catalogue, feedback, features, ranker.generator.seed), later=ranker.generator.later
    )
    ranker = fit_ranker(data, state.parameters.predictor, user_count=len(state.store.learned))
    return replace(ranker, tuned_size=log.size)
