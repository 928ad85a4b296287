"""Registering a sweep's winner, and promoting any model to the name that production loads."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.evaluation.api import evaluate
from osdl.model.estimator import OSDL
from osdl.tracking import views
from osdl.tracking.client import all_runs, connected
from osdl.tracking.experiment import Experiment, check_experiment, deleted_experiment
from osdl.tracking.fitted_models import FitRecord, fitted_models, metrics_of
from osdl.tracking.opening import open_model
from osdl.tracking.promotions import BEST, PROMOTED, make_best, model_lock
from osdl.tracking.registry import (
    MODEL_FOLDER,
    add_version,
    aliases_of,
    check_model_name,
    check_whole,
    damaged_file,
    deleted_model,
    files_of,
    find_version,
    unless_missing,
    upload_model,
    version_from,
)
from osdl.tracking.workspace import existing_tracking_uri


def register_winner(
    experiment: Experiment,
    model: OSDL | Path,
    run_id: str,
    tags: Mapping[str, str],
    *,
    model_name: str | None = None,
    metrics: Mapping[str, float] | None = None,
    edition: int = 0,
) -> dict[str, str]:
    """Make the model `@best` of the sweep's own name, and of `model_name` if that is given. Safe to repeat.

    `metrics` are added to the winner's run. `edition` tells apart the winners of a sweep that was extended.
    Returns `model_uri` and `version`, which are those of `model_name` if there is one.
    """
    client, folder = experiment.client, f"{MODEL_FOLDER}-{edition}" if edition else MODEL_FOLDER
    experiment.check_active()
    run = _active_run(client, run_id, experiment.name)
    version = version_from(client, experiment.name, run_id, folder)
    if version is None:
        description = f"The winner of the sweep {views.plain(experiment.name)}: {views.plain(run.info.run_name)}."
        source = upload_model(client, model, run_id, folder)
        version = add_version(client, experiment.name, source, run_id, tags, description)
    elif damaged_file(client, version.source):
        upload_model(client, model, run_id, folder)
    registered = make_best(client, version, again=False)
    if model_name:
        registered = make_best(client, _version_under(client, model_name, version), again=False)
    _mark(experiment, run, metrics or {})
    return registered


def _mark(experiment: Experiment, run: Any, metrics: Mapping[str, float]) -> None:
    from mlflow.entities import Metric, RunTag

    client, run_id = experiment.client, run.info.run_id
    for earlier in list(all_runs(client, experiment.id, f"tags.`{views.WINNER}` = 'true'")):
        if earlier.info.run_id != run_id:
            client.delete_tag(earlier.info.run_id, views.WINNER)
    # At the last step, so that these are the values that the table of runs shows.
    step = int(run.data.metrics.get("users_trained", 0))
    points = [Metric(name, value, run.info.start_time + 1, step) for name, value in metrics.items()]
    client.log_batch(run_id, points, tags=[RunTag(views.WINNER, "true")])
    if experiment.data and not run.inputs.dataset_inputs:
        experiment.data.attach(client, run_id)


def _active_run(client: Any, run_id: str, sweep: str) -> Any:
    run = unless_missing(client.get_run, run_id)
    if run is None or run.info.lifecycle_stage != "active":
        restore = f"Restore it with `mlflow runs restore --run-id {run_id}`, or run" if run else "Run"
        raise OsdlError(
            f"The winning run of the sweep '{sweep}' was deleted from MLflow. {restore} the sweep under another --name."
        )
    return run


def _version_under(client: Any, name: str, version: Any) -> Any:
    """The same files as a version of `name`, which is added if there is none yet."""
    if version.name == name:
        return version
    # Version numbers in tags, and the mark of a promotion, belong to the other name.
    tags = {key: value for key, value in version.tags.items() if key != PROMOTED and not key.endswith("_version")}
    source = files_of(client, version)
    return version_from(client, name, version.run_id, source.rpartition("/")[2]) or add_version(
        client, name, source, version.run_id, tags, version.description
    )


def promote_version(client: Any, uri: str, name: str, *, again: bool = False) -> dict[str, str]:
    """`promote`, with a client at hand. Unless `again`, a model that has been promoted before moves no alias."""
    check_model_name(name)
    if uri.startswith("models:/"):
        version = find_version(client, uri)
        check_whole(client, files_of(client, version), uri)
        return make_best(client, _version_under(client, name, version), again=again)
    run_id, _, folder = uri.removeprefix("runs:/").partition("/")
    run = unless_missing(client.get_run, run_id) if uri.startswith("runs:/") and run_id.isalnum() else None
    if run is None or f"{folder}/MLmodel" not in [each.path for each in client.list_artifacts(run_id, folder)]:
        raise OsdlError(f"{uri} is not a model in MLflow. Give one such as models:/SWEEP@best.")
    check_whole(client, source := f"{run.info.artifact_uri}/{folder}", uri)
    version = version_from(client, name, run_id, folder) or add_version(client, name, source, run_id, {})
    return make_best(client, version, again=again)


def promote(
    uri: OSDL | str | os.PathLike[str],
    name: str,
    *,
    tracking_uri: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
    test: Any = None,
) -> dict[str, str]:
    """Make a model the one that `models:/NAME@best` loads.

    It becomes the next version of `name`, unless it is one already. `@previous` moves to the version that was
    `@best`, and `rollback` goes back. A model that is not in MLflow yet gets a run with its settings, its data and
    its measures, in the experiment `NAME (promoted)`, and the workspace is created if there is none.

    Args:
        uri: The model: a fitted `OSDL`, a model file that is local or in S3, or a URI such as `models:/SWEEP@best`,
            `models:/NAME/3` or `runs:/ID/model`.
        name: The name that production loads. It is created if it is new.
        tracking_uri: Where MLflow is, as for `load`.
        workspace: The workspace that holds MLflow's database, as for `load`.
        test: Ratings or events that the model has not learned from, as for `evaluate`, whose measures then go to
            that run.

    Returns:
        A dict with `model_uri`, which is `models:/NAME@best`, and the number of that `version`.
    """
    check_model_name(name)
    if isinstance(uri, str) and uri.startswith(("models:/", "runs:/")):
        if test is not None:
            raise OsdlError(f"{uri} has its run already, so leave out test (--test). `osdl evaluate` can measure it.")
        store = existing_tracking_uri(tracking_uri, workspace)
        with connected(store) as client, model_lock(store, name):
            return promote_version(client, uri, name, again=True)
    if not isinstance(uri, OSDL | str | os.PathLike):
        raise OsdlError(f"Give a fitted model, a model file or a URI such as models:/NAME@best, not {uri!r:.60}.")
    model = uri if isinstance(uri, OSDL) else open_model(uri, tracking_uri, workspace)
    _ = model.state_  # one that is not fitted is refused before anything is created
    record = FitRecord(metrics={} if test is None else metrics_of(evaluate(model, test), "test"))
    with fitted_models(name, tracking_uri, workspace) as models:
        return make_best(models.client, models.version_of(model, record), again=True)


def check_finished(client: Any, name: str, result: Mapping[str, Any]) -> None:
    """Say so if the experiment, the winning run or the model of a finished sweep is gone or damaged."""
    experiment = unless_missing(client.get_experiment, result["experiment_id"])
    if experiment is None:
        raise deleted_experiment(name, None)
    check_experiment(experiment)
    run_id = _active_run(client, result["best"]["run_id"], name).info.run_id
    if unless_missing(client.get_registered_model, name) is None:
        raise deleted_model(f"The model '{name}'", name, run_id)
    if BEST not in aliases_of(client, name):
        raise deleted_model(f"The winning version of the model '{name}', or its alias @best,", name, run_id)
    winner = find_version(client, f"models:/{name}@{BEST}")
    check_whole(client, files_of(client, winner), f"The winner of the sweep '{name}'")
