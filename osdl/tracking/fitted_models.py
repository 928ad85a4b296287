"""Registering a model that no sweep made, with a run that holds its settings, its data and its measures."""

import hashlib
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import CONTEXT
from osdl.core.version import __version__
from osdl.data.splitting.by_time import time_text
from osdl.metrics.ranking import MEASURES
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE
from osdl.ranking.feedback import CLOCK
from osdl.tracking import views
from osdl.tracking.client import connected, create_database, is_served
from osdl.tracking.experiment import artifact_location
from osdl.tracking.promotions import model_lock
from osdl.tracking.registry import add_version, damaged_file, unless_missing, upload_model
from osdl.tracking.runs import KEY, KIND, RunContent, fill_run, killed_on_failure, start_run
from osdl.tracking.workspace import Workspace, chosen_tracking_uri

_DIGEST = "osdl.digest"
_SUFFIX = " (promoted)"  # of an experiment's name. No sweep's name has brackets.


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """What a run says beyond what its model holds. `source` names the data, and `started` is seconds since 1970."""

    kind: str = "fit"
    name: str = "fitted model"
    source: str = ""
    params: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    started: float = 0.0
    seconds: float = 0.0

    def content(self, key: str) -> RunContent:
        metrics = [(name, float(value), 0) for name, value in self.metrics.items() if math.isfinite(value)]
        return RunContent(
            self.kind, key, self.name, self.params, metrics, self.tags, started=self.started, seconds=self.seconds
        )


def metrics_of(evaluation: Mapping[str, Any], prefix: str) -> dict[str, float]:
    """The measures in a result of `evaluate`, under names such as `test_ndcg`."""
    return {f"{prefix}_{x}": evaluation[x] for x in ("rmse", "mae", *MEASURES, "coverage") if x in evaluation}


def promoted_experiments(client: Any, name: str | None = None) -> list[Any]:
    """The experiment of that name's fitted models, if there is one, or else all such, the latest first."""
    found = client.search_experiments(filter_string=f"name LIKE '%{_SUFFIX}'", order_by=["creation_time DESC"])
    return [each for each in found if name is None or each.name == name + _SUFFIX]


@dataclass(frozen=True)
class FittedModels:
    """The versions of `name` that no sweep made, and their runs.

    `artifacts` is the folder for a new experiment's files, or None if a server keeps them.
    """

    client: Any
    name: str
    artifacts: Path | None

    def version_of(self, model: OSDL, record: FitRecord) -> Any:
        """The version that holds this very model, which is added if there is none yet."""
        client = self.client
        with tempfile.TemporaryDirectory(prefix="osdl-model-") as folder:
            model.save(file := Path(folder, MODEL_FILE))
            with file.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
            for version in client.search_model_versions(f"name = '{self.name}' and tags.`{_DIGEST}` = '{digest}'"):
                run = unless_missing(client.get_run, version.run_id)
                if run and run.info.lifecycle_stage == "active" and not damaged_file(client, version.source):
                    for name, value, _ in record.content(digest).metrics:
                        client.log_metric(version.run_id, name, value)
                    return version
            sizes = {"rows": model.state_.store.whole.size, "users": len(model.users_), "items": len(model.items_)}
            params, metrics = {**_settings(model), **record.params}, {**sizes, **record.metrics}
            content = replace(record, params=params, metrics=metrics).content(digest)
            run = self._started_run(content)
            with killed_on_failure(client, run.info.run_id):
                source = upload_model(client, file, run.info.run_id)
                client.log_inputs(run.info.run_id, [_data_input(model, record.source)])
        fill_run(client, run, content)
        return add_version(client, self.name, source, run.info.run_id, {KIND: record.kind, _DIGEST: digest})

    def log(self, record: FitRecord) -> str:
        """Add a run that has no model, and return its id."""
        run = self._started_run(content := record.content(uuid.uuid4().hex))
        fill_run(self.client, run, content)
        return run.info.run_id

    def _started_run(self, content: RunContent) -> Any:
        tags = views.tags_of_promoted(self.name)
        experiment_id = experiment_named(self.client, self.name + _SUFFIX, self.artifacts, tags)
        unfinished = f"tags.`{KEY}` = '{content.key}' and attributes.status = 'RUNNING'"
        for run in self.client.search_runs([experiment_id], unfinished):  # of a process that was killed
            self.client.set_terminated(run.info.run_id, "KILLED")
        return start_run(self.client, experiment_id, content)


def experiment_named(client: Any, name: str, artifacts: Path | None, tags: Mapping[str, str]) -> str:
    """The id of that experiment, which is made with these tags if there is none."""
    if (found := client.get_experiment_by_name(name)) is None:
        location = artifacts and artifact_location(artifacts.as_uri(), name, client.tracking_uri)
        try:
            return client.create_experiment(name, location, tags)
        except Exception as error:
            if getattr(error, "error_code", "") != "RESOURCE_ALREADY_EXISTS":
                raise
            found = client.get_experiment_by_name(name)
    if found.lifecycle_stage != "active":
        raise OsdlError(
            f"The MLflow experiment '{name}' was deleted. Restore it with "
            f"`mlflow experiments restore -x {found.experiment_id}`, or use another name or workspace."
        )
    return found.experiment_id


def writable_store(tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> tuple[str, Path | None]:
    """MLflow's URI, and the workspace's folder for files unless a server holds them. It is made if it is needed."""
    chosen, artifacts = chosen_tracking_uri(tracking_uri, workspace), None
    if not (chosen and is_served(chosen)):
        home = Workspace(workspace).create()
        chosen, artifacts = chosen or home.tracking_uri, home.artifacts
        if chosen == home.tracking_uri:
            create_database(home)
    return chosen, artifacts


@contextmanager
def fitted_models(
    name: str, tracking_uri: str | None, workspace: str | os.PathLike[str] | None
) -> Iterator[FittedModels]:
    """Connects to MLflow, and holds the name's lock within the block."""
    chosen, artifacts = writable_store(tracking_uri, workspace)
    with connected(chosen) as client, model_lock(chosen, name):
        yield FittedModels(client, name, artifacts)


def _settings(model: OSDL) -> dict[str, Any]:
    """A model's settings, as params of its run. The ranker's are named as in a sweep's spec."""
    state = model.state_
    arguments = {name: value for name, value in model.get_params(deep=False).items() if value is not None}
    of_ranker = state.ranker.generator.settings.to_dict() if state.ranker else {}
    features = {role: state.parameters.features.of(role) for role in ("item", "user")}
    if_any = {
        "target": ",".join(state.schema.target),
        "context_columns": ",".join(role.removeprefix(CONTEXT) for role in state.schema.context_roles),
        "event_weights": state.schema.event_weights,
        "rules": state.rules and json.dumps(state.rules),
        **{f"{role}_kinds": table and table.kinds for role, table in features.items()},
    }
    return {
        **arguments,
        **{f"ranker.{name}": value for name, value in of_ranker.items() if name != "features"},
        **{f"{role}_column": column for role, column in model.columns_.items() if not role.startswith(CONTEXT)},
        **{name: value for name, value in if_any.items() if value},
        "feedback": model.feedback_,
        "repeats": model.repeats_,
        "osdl_version": __version__,
    }


def _data_input(model: OSDL, source: str) -> Any:
    """The histories that the model holds, as a data set of MLflow's. Its digest is a hash of them."""
    from mlflow.entities import Dataset, DatasetInput

    state = model.state_
    rows, digest = state.store.whole, hashlib.sha256(json.dumps([*state.users.texts, *state.items.texts]).encode())
    for array in rows.to_arrays().values():
        digest.update(array.tobytes())
    profile: dict[str, Any] = {"num_rows": rows.size, "users": len(state.users), "items": len(state.items)}
    if state.feedback.timing == CLOCK and rows.size and rows.times is not None:
        profile |= {"from": time_text(int(1e6 * rows.times.min())), "to": time_text(int(1e6 * rows.times.max()))}
    name, where = source or f"{rows.size:,} {model.feedback_}", json.dumps({"uri": source})
    return DatasetInput(Dataset(name[-500:], digest.hexdigest()[:12], "local", where, profile=json.dumps(profile)))
