"""Taking in new or changed item features and user features, which need no training.

Only the given rows are encoded. After a small change, the signals that read features are *patched*: they take in those
rows by what they have learned. After a large one, they are fitted again.
"""

from dataclasses import replace

import numpy as np

from osdl.core.errors import OsdlError
from osdl.core.extended_ids import with_new_ids
from osdl.core.ids import Ids
from osdl.features.dense import DenseFeatures
from osdl.features.reading import ParsedTable
from osdl.features.table import FeatureTable
from osdl.model.state import State
from osdl.model.updates.learning import refreshed
from osdl.model.updates.policy import AGING_SHARE, SMALL_MODEL
from osdl.model.updates.recording import with_backlog


def parsed_features(state: State, role: str, source: object, kinds: object = None) -> ParsedTable:
    """A frame or a file of features of the "item"s or the "user"s, read as the model's earlier ones were."""
    held = state.parameters.features.of(role)
    return ParsedTable.of(source, kinds, role, state.ids_of(role), state.schema.names.get(role), held)


def joined_table(held: FeatureTable | None, table: ParsedTable, ids: Ids) -> FeatureTable:
    """The `held` features with those of `table`, as a row for each of `ids`, which start with those of `held`."""
    given = table.columns, table.unused, ids.find(table.ids), len(ids)
    return FeatureTable.of(*given) if held is None else held.with_rows(*given)


def with_features(state: State, role: str, table: ParsedTable) -> State:
    """With this table of features of the "item"s or the "user"s. Ids that are new join the model, with no history.

    A live model, which follows a stream of events, is always patched, and keeps its backlog.
    """
    state.check_can_change()
    held = state.parameters.features.of(role)
    is_live = state.activity is not None
    if is_live and held and not held.has_kinds_of(table.columns, table.unused):
        raise OsdlError(
            f"A model that follows a stream of events cannot change the kind of a column of its {role}s. "
            f"Call refresh first, or fit it again with {role}_kinds (--{role}-kinds)."
        )
    if is_live or _is_small_change(state, role, table):
        patched = _patched(state, role, table)
        return patched if is_live else with_encoders_renewed(patched)
    state = refreshed(state)
    ids = state.ids_of(role).extended(table.ids)
    state = _grown(state.with_store(**{f"{role}s": ids}), role, len(ids))
    return _refitted(state, role, joined_table(state.parameters.features.of(role), table, ids))


def with_encoders_renewed(state: State) -> State:
    """With the encoders and the signals fitted again for any table that has outgrown its encoders."""
    for role in ("item", "user"):
        if (table := state.parameters.features.of(role)) and table.is_outgrown:
            state = _refitted(state, role, table.renewed())
    return state


def with_feature_signals(state: State, *roles: str) -> State:
    """With a ranker that reads the present features of the "item"s or the "user"s, where there are any."""
    parameters, ranker = state.parameters, state.parameters.ranker
    for role in roles:
        if ranker and parameters.features.of(role):
            catalogue = len(parameters.features.items or ()) or parameters.catalogue
            ranker = ranker.with_features(state.store.training_log, catalogue, parameters.features, role)
    return state.with_parameters(ranker=ranker)


def _is_small_change(state: State, role: str, table: ParsedTable) -> bool:
    """Whether to patch the signals rather than fit them again. A small model's are quick to fit, and always are."""
    features, ranker = state.parameters.features, state.parameters.ranker
    if not (held := features.of(role)) or state.store.learned.size + len(held) < SMALL_MODEL:
        return False
    return (
        len(table.ids) <= AGING_SHARE * len(held)
        and table.columns.keys() <= held.columns.keys()
        and held.has_kinds_of(table.columns, table.unused)
        and (not ranker or ranker.generator.can_be_patched(features, role))
    )


def _grown(state: State, role: str, count: int) -> State:
    """With a learned history, which is empty, for each of `count` users. Items have no such rows."""
    if role == "item" or count == len(state.store.learned):
        return state
    return state.with_store(learned=state.store.learned.grown(count))


def _refitted(state: State, role: str, table: FeatureTable) -> State:
    return with_feature_signals(_with_table(state, role, table, has_newcomers=True), role)


def _patched(state: State, role: str, given: ParsedTable) -> State:
    """The state with these rows patched in. The parameters grow to the last given id, even one of the backlog."""
    ids = with_new_ids(state.ids_of(role), given.ids)
    indices, parameters = ids.find(given.ids), state.parameters
    known = parameters.catalogue if role == "item" else len(state.store.learned)
    count, held = max(known, int(indices.max()) + 1), parameters.features.of(role) or FeatureTable.empty(known)
    table = held.patched(given.columns, given.unused, indices, count)
    # A new user's prediction reads their features when it is asked for, but a new item's row is stored.
    has_newcomers = not held.columns or (
        role == "item" and (count > known or not parameters.item_counts[indices].all())
    )
    state = _with_table(_grown(state.with_store(**{f"{role}s": ids}), role, count), role, table, has_newcomers)
    if not (ranker := parameters.ranker):
        return state
    generator = ranker.generator.grown(count) if role == "item" else ranker.generator
    generator = generator.patched(state.parameters.features, role, held, np.sort(indices))
    return state.with_parameters(ranker=replace(ranker, generator=generator))


def _with_table(state: State, role: str, table: FeatureTable, has_newcomers: bool) -> State:
    """With this table, and a predictor that reads it. If it `has_newcomers`, the cold start is predicted anew."""
    state = state.with_parameters(features=replace(state.parameters.features, **{f"{role}s": table}))
    if not (predictor := state.parameters.predictor):
        return state
    dense = replace(predictor.baseline.features, **{f"{role}s": DenseFeatures.of(table)})
    if not has_newcomers:
        return state.with_parameters(predictor=predictor.with_features(dense))
    catalogue = len(table) if role == "item" else state.parameters.catalogue
    ratings = dense.profiled(state.store.learned.without_times())
    predictor = predictor.described(predictor.baseline.described(dense, ratings, catalogue), ratings)
    return with_backlog(state.with_parameters(predictor=predictor), state.store.backlog)  # its residuals may move
