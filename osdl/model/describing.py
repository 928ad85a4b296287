"""A model's state after new or changed facts, which take effect with no training."""

from dataclasses import replace

from osdl.core.ids import Ids
from osdl.features.dense import DenseFeatures
from osdl.features.reading import ParsedTable
from osdl.features.table import FeatureTable
from osdl.model.refreshing import refreshed
from osdl.model.state import State


def joined_facts(held: FeatureTable | None, table: ParsedTable, ids: Ids) -> FeatureTable:
    """`ids` has those of `held` first, and all of the table's."""
    given = table.columns, table.unused, ids.find(table.ids), len(ids)
    return FeatureTable.of(*given) if held is None else held.with_rows(*given)


def with_features(state: State, role: str, table: ParsedTable) -> State:
    """With this table of facts about the "item"s or the "user"s. Ids that are new join the model, with no entries."""
    state.check_can_change()
    state = refreshed(state)
    if role == "item":
        state = state.with_more_ids(state.users, state.items.extended(table.ids))
        state = replace(state, item_facts=(facts := joined_facts(state.item_facts, table, state.items)))
    else:
        state = state.with_more_ids(state.users.extended(table.ids), state.items)
        state = replace(state, user_facts=(facts := joined_facts(state.user_facts, table, state.users)))
    predictor, catalogue = state.predictor, len(state.items)
    if predictor:
        features = replace(predictor.baseline.features, **{f"{role}s": DenseFeatures.of(facts)})
        ratings = features.profiled(state.ratings.without_times())
        predictor = predictor.described(predictor.baseline.described(features, ratings, catalogue), ratings)
    return replace(state, predictor=predictor).with_described_ranker(role)
