"""Removing users from a model."""

from dataclasses import replace

import numpy as np

from osdl.core.ids import Ids
from osdl.model.state import State
from osdl.model.store import GUESTS, Backlog
from osdl.model.updates.features import with_feature_signals
from osdl.model.updates.live import made_live
from osdl.model.updates.recording import with_backlog
from osdl.model.updates.sessions import unclaimed
from osdl.ranking.feedback import present_time


def without_users(state: State, user_ids: list[str]) -> State:
    """The state without these users' ids, histories, features and held-out pairs. Their backlog is not learned."""
    if state.activity:  # the recent activity is counted again without them
        return made_live(without_users(replace(state, activity=None), user_ids), is_ahead=state.activity.is_ahead)
    store, gone = state.store, state.users.find(user_ids)
    staying = np.setdiff1d(np.arange(len(store.users)), gone)
    kept = staying[staying < len(store.learned)]
    held_out, learned = store.held_out.without_users(user_ids), store.learned.take(kept)
    state = state.with_store(users=Ids(store.users.texts[staying]), learned=learned, held_out=held_out)
    theirs = store.take(gone)  # a session that they have just signed in to is still among the guests' too
    if store.guests is not None:
        state = state.with_store(guests=unclaimed(store.guests, theirs))

    parameters = state.parameters
    if parameters.predictor:  # it remembers the pairs of its latest updates
        parameters = replace(parameters, predictor=parameters.predictor.with_recent(None))
    if table := parameters.features.users:
        features = replace(parameters.features, users=table.with_only(kept))
        parameters = replace(parameters, features=features).with_linked_features()
    state = with_feature_signals(replace(state, parameters=parameters), "user")
    if ranker := state.parameters.ranker:  # its latest moment may be one of theirs, and growth counts from what is left
        fitted = max(ranker.generator.fitted_size - (store.learned.size - learned.size), 0)
        generator = replace(ranker.generator, now=present_time(state.store.training_log), fitted_size=fitted)
        # The validation events that are kept for trends name no users. With a target, `held_out` lacks some of them.
        if state.schema.target or held_out.pairs.size < store.held_out.pairs.size:
            generator = replace(generator, later=None)
        state = state.with_parameters(ranker=replace(ranker, generator=generator))
    if not (backlog := store.backlog):
        return state

    others = np.flatnonzero(~np.isin(backlog.users, gone))
    rows, users = backlog.rows.take(others), backlog.users[others]
    if rows.sessions is not None:
        rows = rows.where(rows.spread(users != GUESTS) | ~np.isin(rows.sessions, np.asarray(theirs.sessions)))
    users = np.where(users == GUESTS, GUESTS, np.searchsorted(staying, users)).astype(np.int32)
    items = np.union1d(np.arange(parameters.catalogue), rows.items)  # a new item that only they had goes with them
    rows = replace(rows, items=np.searchsorted(items, rows.items).astype(np.int32))
    return with_backlog(state.with_store(items=Ids(store.items.texts[items])), Backlog.of(users, rows))
