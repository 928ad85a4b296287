"""Two models, side by side, on ratings or events that neither has learned from."""

from dataclasses import replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.rows import starts_from
from osdl.data.readers import ReadOptions
from osdl.data.readers.stream import is_path
from osdl.evaluation.api import evaluate, read_test_ratings
from osdl.evaluation.files import named_for
from osdl.evaluation.list_dataset import JudgedUsers
from osdl.evaluation.measures import may_be_learned
from osdl.metrics.bootstrap import paired_differences
from osdl.model.estimator import OSDL
from osdl.model.inputs.later import events_for
from osdl.model.inputs.pairs import Pairs
from osdl.ratings.settings import METRICS


def _learned_from(model: OSDL, events: Events) -> np.ndarray:
    """Whether the model may have learned from each entry. With no times, any repeat of a known pair counts."""
    state, order = model.state_, np.argsort(events.users, kind="stable")
    starts = starts_from(np.bincount(events.users, minlength=len(events.user_ids)))
    items, times = state.items.find(events.item_ids)[events.items], events.dated_first().times
    test = Histories(starts, items[order], events.values[order], None if times is None else times[order])
    return may_be_learned(test, state.histories(events.user_ids), state.feedback)[np.argsort(order)]


def _frame(events: Events) -> pd.DataFrame:
    users, items = np.array(events.user_ids, object), np.array(events.item_ids, object)
    columns = {"user": users[events.users], "item": items[events.items]}
    columns["rating" if events.are_ratings else "weight"] = events.values
    if events.times is not None:  # as numbers, they would be read in the form that a model learned from
        columns["time"] = (events.times * 1e6).round().astype("datetime64[us]")
    return pd.DataFrame(columns)


def _ndcg_difference(models: dict[str, OSDL], events: Events, result: dict[str, Any]) -> list[float]:
    """The nDCG of `model` minus that of `other`, with a 95% interval, on as many users as `evaluate` took."""
    if not result["ranked_users"]:
        return [nan] * 3
    own = models["model"].state_.feedback
    feedback, by_user = own if result["liked"] is None else replace(own, liked=result["liked"]), {}
    for name, model in models.items():
        users = JudgedUsers.of(events, model.state_, feedback, 0).first(result["ranked_users"])
        by_user[name] = users.measures(model.state_, result["k"])["ndcg"]
    return list(paired_differences(np.arange(len(users)), by_user, "other", "mae")["model"])  # a plain mean


def _predictions(model: OSDL, pairs: pd.DataFrame) -> np.ndarray:
    """The predicted ratings, with no warning of unknown users and items, which `evaluate` counts already."""
    query = Pairs.of(model.state_, pairs, None)
    return query.in_row_order(model.state_.rating_predictor.predict(query.history, query.targets))


def compare_models(model: OSDL, other: OSDL, test: Any, k: int = 10, liked: float | None = None) -> dict[str, Any]:
    """Measure two models on those test ratings or events that neither of them has learned from.

    Args:
        model: A fitted model, such as a new winner.
        other: The model to set it against, such as the one in production.
        test: Ratings or events, as for `evaluate`: a frame, a file, or shards, of which the test part is used.
        k: The length of each list of recommendations.
        liked: The lowest rating that counts as liked. By default, the top quarter of `model`'s scale is liked.

    Returns:
        A dictionary with these keys.

        - `ratings`, `left_out`: how many test ratings were used, and how many one of the models had learned from.
          An event that repeats a pair at a later time is used. In a log with no times, every repeat is left out.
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
    events = events_for(model.state_, read_test_ratings(test, ReadOptions(), model) if is_path(test) else test, "test")
    fair = ~(_learned_from(model, events) | _learned_from(other, events))
    if not fair.any():
        raise OsdlError(
            f"One of the two models has learned from each of the {len(fair):,} test {model.feedback_}, so they cannot "
            f"be compared fairly. Give newer {model.feedback_}."
        )
    events, models = events.take(fair), {"model": model, "other": other}
    rows, differences = _frame(events), {}
    first = evaluate(model, named_for(model, rows), k, liked)
    if events.are_ratings:
        errors = {
            name: _predictions(x, named_for(x, rows[["user", "item"]])) - events.values for name, x in models.items()
        }
        differences = {x: list(paired_differences(events.users, errors, "other", x)["model"]) for x in METRICS}
    return {
        "ratings": len(rows),
        "left_out": len(fair) - len(rows),
        "model": first,
        "other": evaluate(other, named_for(other, rows), k, first["liked"]),
        "differences": differences | {"ndcg": _ndcg_difference(models, events, first)},
    }
