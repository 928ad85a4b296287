"""Taking in new or changed item features and user features, which need no training."""

from dataclasses import replace

from osdl.core.ids import Ids
from osdl.features.dense import DenseFeatures
from osdl.features.reading import ParsedTable
from osdl.features.table import FeatureTable
from osdl.model.state import State
from osdl.model.updates.learning import refreshed


def joined_table(held: FeatureTable | None, table: ParsedTable, ids: Ids) -> FeatureTable:
    """A row for each of `ids`, which has those of `held` first, and all of the table's."""
    given = table.columns, table.unused, ids.find(table.ids), len(ids)
    return FeatureTable.of(*given) if held is None else held.with_rows(*given)


def with_features(state: State, role: str, table: ParsedTable) -> State:
    """With this table of features of the "item"s or the "user"s. Ids that are new join the model, with no history."""
    state.check_can_change()
    state = refreshed(state)
    ids = (state.items if role == "item" else state.users).extended(table.ids)
    state = state.with_store(**{f"{role}s": ids})
    state, catalogue = state.with_store(learned=state.store.learned.grown(len(state.users))), len(state.items)
    features, predictor = state.parameters.features.grown(catalogue, len(state.users)), state.parameters.predictor
    joined = joined_table(features.of(role), table, ids)
    if predictor:
        dense = replace(predictor.baseline.features, **{f"{role}s": DenseFeatures.of(joined)})
        ratings = dense.profiled(state.store.learned.without_times())
        predictor = predictor.described(predictor.baseline.described(dense, ratings, catalogue), ratings)
    state = state.with_parameters(predictor=predictor, features=replace(features, **{f"{role}s": joined}))
    return with_feature_signals(state, role)


def with_feature_signals(state: State, *roles: str) -> State:
    """With a ranker that reads the present features of the "item"s or the "user"s, where there are any."""
    parameters, ranker = state.parameters, state.parameters.ranker
    for role in roles:
        if ranker and parameters.features.of(role):
            catalogue = len(parameters.features.items or ()) or parameters.catalogue
            ranker = ranker.with_features(state.store.training_log, catalogue, parameters.features, role)
    return state.with_parameters(ranker=ranker)
