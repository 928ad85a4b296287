"""Two models, side by side, on ratings or events that neither has learned from."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.rows import starts_from
from osdl.core.tables.feedback import CONTEXT
from osdl.data.readers import ReadOptions
from osdl.data.readers.sources.given import is_path
from osdl.evaluation.api import check_has_users, checked_options, evaluate_events, read_test_ratings
from osdl.evaluation.files import named_for
from osdl.evaluation.list_dataset import JudgedUsers
from osdl.evaluation.measures import may_be_learned
from osdl.evaluation.targets import chosen_target, events_under_test, feedback_for, kinds_with
from osdl.metrics.bootstrap import paired_differences
from osdl.model.estimator import OSDL
from osdl.model.inputs.pairs import Pairs
from osdl.model.inputs.scales import check_near_model
from osdl.model.state import State
from osdl.ratings.settings import METRICS


def _reader_for_both(state: State, other: State) -> State:
    """`state`, which also reads any kinds and context columns that only `other` knows."""
    own, theirs = state.schema, other.schema
    roles = [role for role in theirs.columns if role == "event" or role.startswith(CONTEXT)]
    columns = own.columns | {role: theirs.columns[role] for role in roles if role not in own.columns}
    return replace(state, schema=replace(own, columns=columns, kinds=kinds_with(state, theirs.kinds)))


def _as_read_by(state: State, events: Events, reader: State, target: Sequence[str]) -> Events:
    """Events that `reader` has read, with the kinds and contexts indexed as `state` does it."""
    if events.kinds is not None:
        names = tuple(dict.fromkeys([*kinds_with(state, target), *events.kind_names]))
        indices = np.array([*map(names.index, events.kind_names), -1], np.int16)
        events = replace(events, kinds=indices[events.kinds], kind_names=names)
    columns = [reader.schema.context_roles.index(role) for role in state.schema.context_roles]
    return replace(events, contexts=events.contexts[:, columns] if columns and events.contexts is not None else None)


def _learned_from(state: State, events: Events, target: Sequence[str]) -> np.ndarray:
    """Whether the model may have learned from each event. With no times, any repeat of a known pair counts."""
    order, feedback = np.argsort(events.users, kind="stable"), feedback_for(state, target)
    starts = starts_from(np.bincount(events.users, minlength=len(events.user_ids)))
    rows = events.dated_first().take(order)
    test = Histories(starts, state.items.find(rows.item_ids)[rows.items], rows.values, rows.times)
    known = may_be_learned(test, state.histories(events.user_ids), feedback)
    return known[np.argsort(order)] & events.are_wanted(target)


def _pairs(events: Events) -> pd.DataFrame:
    users, items = np.array(events.user_ids, object), np.array(events.item_ids, object)
    return pd.DataFrame({"user": users[events.users], "item": items[events.items]})


def _ndcg_difference(models: dict[str, OSDL], tests: dict[str, Events], result: dict[str, Any]) -> list[float]:
    """The nDCG of `model` minus that of `other`, with a 95% interval, on as many users as `evaluate` took."""
    if not result["ranked_users"]:
        return [nan] * 3
    by_user, shared = {}, models["model"].state_.feedback
    for name, model in models.items():
        feedback = feedback_for(model.state_, result["target"])
        # Both are measured on the same users, so one rule says what is liked.
        liking = replace(feedback, liked=result["liked"] if result["liked"] is not None else shared.liked)
        liking = replace(liking, heeds_latest=shared.heeds_latest)
        users = JudgedUsers.of(tests[name], model.state_, liking, 0).first(result["ranked_users"])
        by_user[name] = users.measures(model.state_, result["k"], feedback)["ndcg"]
    return list(paired_differences(np.arange(len(users)), by_user, "other", "mae")["model"])  # a plain mean


def _predictions(model: OSDL, pairs: pd.DataFrame) -> np.ndarray:
    """The predicted ratings, with no warning of unknown users and items, which `evaluate` counts already."""
    query = Pairs.of(model.state_, pairs, None)
    return query.in_row_order(model.state_.rating_predictor.predict(query.history, query.targets))


def compare_models(
    model: OSDL, other: OSDL, test: Any, k: int = 10, liked: float | None = None, *, target: Any = None
) -> dict[str, Any]:
    """Measure two models on those test ratings or events that neither of them has learned from.

    Args:
        model: A fitted model, such as a new winner.
        other: The model to set it against, such as the one in production.
        test: Ratings or events, as for `evaluate`: a frame, a file, or shards, of which the test part is used.
        k: The length of each list of recommendations.
        liked: The lowest rating that counts as liked. By default, the top quarter of `model`'s scale is liked.
        target: The kinds of event on which both are measured. By default the target of `model`, or else of `other`.

    Returns:
        A dictionary with these keys.

        - `ratings`, `left_out`: how many test ratings were used, and how many one of the models had learned from.
          An event that repeats a pair at a later time is used. In a log with no times, every repeat is left out.
        - `target`: the kinds of event that were measured, as a list, which is empty if there is no target.
        - `model`, `other`: what `evaluate` gives for each model on the ratings that were used.
        - `differences`: for `rmse` and `mae`, the error of `model` minus that of `other`, and then the two ends
          of a 95% interval for it. Below 0, `model` is the better one. Models of events have neither. For `ndcg`
          it has the same three figures, and there `model` is the better one above 0.
    """
    if not (isinstance(model, OSDL) and isinstance(other, OSDL)):
        raise OsdlError("model and other must be fitted models. Get them from osdl.fit or osdl.load.")
    if model.feedback_ != other.feedback_:
        raise OsdlError(
            f"model learned from {model.feedback_} and other from {other.feedback_}, so they cannot be measured on "
            "the same rows. Give two models of one kind."
        )
    options, models = checked_options(model.state_, k, liked), {"model": model, "other": other}
    target = chosen_target(model.state_, target) or chosen_target(other.state_, None)
    reader = _reader_for_both(model.state_, other.state_)
    frame = read_test_ratings(test, ReadOptions(), OSDL.from_state(reader)) if is_path(test) else test
    events = events_under_test(reader, frame, target)
    if events.are_ratings:
        check_near_model(events, "test", other.state_)
    check_has_users(events)
    events = events.take(events.users >= 0)
    tests = {name: _as_read_by(each.state_, events, reader, target) for name, each in models.items()}
    fair = ~np.any([_learned_from(each.state_, tests[name], target) for name, each in models.items()], axis=0)
    if not (fair.all() or np.any(fair & events.are_wanted(target))):
        raise OsdlError(
            f"One of the two models has learned from each of the {np.sum(~fair):,} test {model.feedback_}, so they "
            f"cannot be compared fairly. Give newer {model.feedback_}."
        )
    tests, differences = {name: each.take(fair).without_unused_ids() for name, each in tests.items()}, {}
    first = evaluate_events(model.state_, tests["model"], target, **options)
    if events.are_ratings:
        rated = tests["model"]
        errors = {name: _predictions(x, named_for(x, _pairs(rated))) - rated.values for name, x in models.items()}
        differences = {x: list(paired_differences(rated.users, errors, "other", x)["model"]) for x in METRICS}
    return {
        "ratings": int(np.sum(fair & events.are_wanted(target))),
        "left_out": int(np.sum(~fair)),
        "target": list(target),
        "model": first,
        "other": evaluate_events(other.state_, tests["other"], target, **options | {"liked": first["liked"]}),
        "differences": differences | {"ndcg": _ndcg_difference(models, tests, first)},
    }
