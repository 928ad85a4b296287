"""How experiments show in MLflow's UI: a description, and a saved view of the runs."""

import json
import re
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

from osdl.tracking.runs import DataLink

DESCRIPTION, WINNER, OUTCOME = "mlflow.note.content", "osdl.winner", "osdl.outcome"
_VIEW_NAME = "osdl"
VIEW = f"mlflow.sharedViewState.{_VIEW_NAME}"


def plain(text: str) -> str:
    """A user's text, kept from being read as Markdown or HTML."""
    return re.sub(r"([\\`*_\[\]<>&!#|~:@])", r"\\\1", " ".join(text.split()))


def experiment_tags(description: str, view: str) -> dict[str, str]:
    return {"mlflow.experimentKind": "custom_model_development", DESCRIPTION: description, VIEW: view}


def judged_by(tags: Mapping[str, str]) -> str:
    """The metric that a sweep with these experiment tags goes by."""
    return json.loads(tags.get("osdl.spec.metric", '"rmse"'))


def describe_sweep(name: str, tags: Mapping[str, str], data: DataLink | None) -> str:
    metric = judged_by(tags)
    size = f", with {data.ratings:,} {'rows' if metric == 'ndcg' else 'ratings'}" if data else ""
    synthetic = " (synthetic)" * (tags.get("osdl.synthetic") == "true")
    model, best = ("ranker", "highest") if metric == "ndcg" else ("dictionary", "lowest")
    chosen = f"has the {best} `val_{metric}`, the tag"
    if any(name.startswith("osdl.spec.sequence.") for name in tags):
        model, chosen = (
            "sequence model",
            "is the ranker of `osdl.fit`, with the best one if it helps. It has the tag",
        )
    return (
        f"An osdl sweep on the data set {plain(tags.get('osdl.dataset', ''))}{synthetic}{size}. Each run of the kind "
        f"`trial` is one setting, with its {model} in `model.npz`. The winner {chosen} "
        f"`{WINNER}`, and the URI `models:/{name}@best`. Test figures take no part in the choice. "
        "Trials that were stopped early have only the figures that end in `_sample`."
    )


def saved_view(tags: Mapping[str, str]) -> str:
    metric = judged_by(tags)
    shown = [metric, "hit_rate"] if metric == "ndcg" else dict.fromkeys((metric, "rmse", "mae"))
    figures = [f"{split}_{each}" for each in shown for split in ("val", "test")]
    widths = {
        "attributes.`Run Name`": 330,
        "runDateAndNestInfo": 130,
        f"tags.`{WINNER}`": 100,
        **{f"metrics.`{name}`": 100 for name in figures},
        "tags.`osdl.state`": 100,
        "attributes.`Dataset`": 220,
    }
    return _view("Best first", f"metrics.`val_{metric}`", metric != "ndcg", widths)


def tags_of_promoted(name: str) -> dict[str, str]:
    """The tags of the experiment that holds the promoted and the retrained models of `name`."""
    description = (
        f"The models that were promoted to `models:/{name}@best`, and each run of `osdl retrain`. A retraining's "
        "`new_ndcg` and `old_ndcg` are measured on rows that neither model had learned from. Its description says why "
        "the new model was promoted or the old one kept."
    )
    widths = {
        "attributes.`Run Name`": 220,
        "runDateAndNestInfo": 130,
        f"tags.`{OUTCOME}`": 120,
        **{f"metrics.`{each}`": 100 for each in ("new_ndcg", "old_ndcg", "test_ndcg", "rows", "users", "items")},
        "attributes.`Dataset`": 260,
    }
    return experiment_tags(description, _view("Latest first", "attributes.start_time", False, widths))


def tags_of_ab_tests() -> dict[str, str]:
    """The tags of the experiment that holds the results of `osdl experiment`."""
    description = (
        "Each run is a result of `osdl experiment`. `lift` is how much higher the challenger's rate of the primary "
        "measure is than the control's, from `lift_low` to `lift_high`. A run's page is among its artifacts."
    )
    figures = ("lift", "lift_low", "lift_high", "control_rate", "challenger_rate", "control_users", "challenger_users")
    widths = {"attributes.`Run Name`": 240, "runDateAndNestInfo": 130, f"tags.`{OUTCOME}`": 160}
    widths |= {f"metrics.`{name}`": 110 for name in figures}
    return experiment_tags(description, _view("Latest first", "attributes.start_time", False, widths))


def _view(name: str, order_by: str, is_rising: bool, widths: Mapping[str, int]) -> str:
    state = {
        "orderByKey": order_by,
        "orderByAsc": is_rising,
        "selectedColumns": list(widths),
        "columnOrder": list(widths),
        "columnWidths": widths,
    }
    return json.dumps({"name": name, "createdAt": int(time.time() * 1000), "state": json.dumps(state)})


def sweep_page(client: Any, experiment: Any) -> str:
    """The part of the UI's address that opens the sweep's saved view, which an earlier release's sweep gets now."""
    if VIEW not in experiment.tags:
        client.set_experiment_tag(experiment.experiment_id, VIEW, saved_view(experiment.tags))
    query = urlencode({"workflowType": "machine_learning", "viewStateShareKey": _VIEW_NAME})
    return f"/#/experiments/{experiment.experiment_id}/runs?{query}"
