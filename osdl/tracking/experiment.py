"""A sweep's experiment in MLflow, in which every trial is exactly one run."""

import hashlib
import json
import os
import threading
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from osdl.core.errors import OsdlError, check_format_version, suggest
from osdl.core.system.files import local_path, url_scheme
from osdl.core.system.s3 import S3File, is_s3
from osdl.tracking import views
from osdl.tracking.client import all_runs, quiet_mlflow
from osdl.tracking.database import sql_dialect
from osdl.tracking.faults import is_missing, is_store_fault, may_pass, redact
from osdl.tracking.runs import KEY, KIND, DataLink, RunContent, fill_run
from osdl.tracking.sql_runs import InactiveExperimentError, SqlRunWriter

FORMAT_VERSION = 1
_VERSION_TAG, _SPEC_PREFIX = "osdl.format_version", "osdl.spec."
_LONGEST_TAG = 4000
# MLflow's column for a run's artifact URI holds 200 characters, and the run's own folders take 43 of them.
_LONGEST_LOCATION = 157


def _check_same_sweep(name: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Only the stored keys are compared, so that a spec may gain keys."""
    now = json.loads(json.dumps(now))
    changes = [f"{key} was {was}, and is now {now.get(key)}" for key, was in before.items() if now.get(key) != was]
    if changes:
        raise OsdlError(
            f"The sweep '{name}' already exists with another spec or other data: {'; '.join(changes)}. "
            "Give this one another --name."
        )


def _as_tag(value: Any) -> Any:
    text = json.dumps(value)
    return value if len(text) <= _LONGEST_TAG else f"sha256 {hashlib.sha256(text.encode()).hexdigest()}"


def artifact_uri(place: str | os.PathLike[str]) -> str:
    """Of a folder, or of a place in one of MLflow's artifact stores."""
    if not (scheme := url_scheme(text := os.fspath(place))):
        return local_path(text).resolve().as_uri()
    if is_s3(text):
        text = str(S3File(text))
    with quiet_mlflow():
        from mlflow.store.artifact.artifact_repository_registry import get_registered_artifact_repositories
    if scheme not in get_registered_artifact_repositories().keys() - {"models", "runs"}:
        raise OsdlError(f"MLflow cannot keep artifacts at {scheme}://. Give a folder, or a URI such as s3://BUCKET.")
    return text.rstrip("/")


def artifact_location(root: str, name: str, tracking_uri: str) -> str:
    """SQLite alone lets a value outgrow its column. A file's URI alone is unquoted when it is read."""
    own = quote(name) if root.startswith("file:") else name
    for folder in (own, hashlib.sha256(name.encode()).hexdigest()[:8]):
        if len(location := f"{root}/{folder}") <= _LONGEST_LOCATION or sql_dialect(tracking_uri) in (None, "sqlite"):
            return location
    raise OsdlError(
        f"The path {redact(root)} is too long for MLflow's database, which holds {_LONGEST_LOCATION} characters of it. "
        "Choose a --workspace or --artifacts with a shorter path."
    )


class Experiment:
    """The runs of one experiment, by key. `tags` go on every run. Several threads may log at once.

    `complete` holds the id of each whole run, and `deleted` the keys of those that the user has since deleted.
    """

    def __init__(self, client: Any, experiment_id: str, tags: Mapping[str, str], data: DataLink | None = None) -> None:
        self.client, self.id, self.tags, self.data = client, experiment_id, tags, data
        self.complete: dict[str, str] = {}
        self.deleted: set[str] = set()
        self._unfinished: dict[str, str] = {}
        self._attempted: dict[str, str] = {}
        self._locks: dict[str, threading.Lock] = {}
        found = client.get_experiment(experiment_id)
        self.name: str = found.name
        self._writer = SqlRunWriter.open(client.tracking_uri, found)
        if self._writer and data:
            self._writer.link(data)
        self._note_runs("")

    @classmethod
    def open(
        cls,
        client: Any,
        name: str,
        identity: Mapping[str, Any],
        tags: Mapping[str, str],
        artifacts: Path | str | None,
        *,
        extend: bool = False,
        data: DataLink | None = None,
    ) -> "Experiment":
        """Create the experiment, or find it and check that it is the same sweep. `extend` replaces its identity.

        `artifacts` is a folder for a new experiment's files, or a URI under which any experiment's must lie.
        """
        identity = {key: _as_tag(value) for key, value in identity.items()}
        described = {**tags, **{_SPEC_PREFIX + key: json.dumps(value) for key, value in identity.items()}}
        found = client.get_experiment_by_name(name)
        if found is None:
            described |= views.experiment_tags(views.describe_sweep(name, described, data), views.saved_view(described))
            described[_VERSION_TAG] = str(FORMAT_VERSION)
            root = artifacts.as_uri() if isinstance(artifacts, Path) else artifacts
            location = artifact_location(root, name, client.tracking_uri) if root else None
            return cls(client, client.create_experiment(name, location, described), tags, data)
        check_experiment(found)
        if isinstance(artifacts, str) and not found.artifact_location.startswith(f"{artifacts}/"):
            raise OsdlError(
                f"The sweep '{name}' keeps its artifacts at {redact(found.artifact_location)}, and MLflow cannot move "
                "them. Leave out --artifacts, or give this one another --name."
            )
        if extend:
            for key, value in described.items() - found.tags.items():
                client.set_experiment_tag(found.experiment_id, key, value)
        else:
            _check_same_sweep(name, stored_identity(found.tags), identity)
        return cls(client, found.experiment_id, tags, data)

    def _note_runs(self, filter_string: str) -> None:
        for run in all_runs(self.client, self.id, filter_string, deleted_too=True):
            key, is_active = run.data.tags.get(KEY), run.info.lifecycle_stage == "active"
            if key and run.info.status in ("FINISHED", "FAILED"):
                if is_active or key not in self.complete:
                    self.complete[key] = run.info.run_id
                    (self.deleted.discard if is_active else self.deleted.add)(key)
            elif key and is_active:
                self._unfinished[key] = run.info.run_id

    def log(self, content: RunContent) -> str:
        """Safe to repeat after any failure: a half-written run is completed, and a whole one is left alone."""
        with self._locks.setdefault(content.key, threading.Lock()):
            if content.key not in self.complete:
                try:
                    self.complete[content.key] = self._write(content)
                except Exception as error:
                    if isinstance(error, InactiveExperimentError) or (is_store_fault(error) and not may_pass(error)):
                        self.check_active()
                    raise
            return self.complete[content.key]

    def _write(self, content: RunContent) -> str:
        key, is_repeat = content.key, content.key in self._attempted
        tags = {**self.tags, **content.tags, KIND: content.kind, KEY: key}
        run_id = self._attempted.setdefault(key, uuid.uuid4().hex)
        if self._writer and key not in self._unfinished:
            self._writer.write(run_id, content, tags)
            return run_id
        if is_repeat:
            self._note_runs(f"tags.`{KEY}` = '{key}'")
            if key in self.complete:
                return self.complete[key]
        if key in self._unfinished:
            run = self.client.get_run(self._unfinished[key])
        else:
            run = self.client.create_run(self.id, content.span()[0], tags, content.name)
        fill_run(self.client, run, content)
        return run.info.run_id

    def check_active(self) -> None:
        try:
            stage = self.client.get_experiment(self.id).lifecycle_stage
        except Exception as error:
            if not is_missing(error):
                raise
            raise deleted_experiment(self.name, None) from None
        if stage != "active":
            raise deleted_experiment(self.name, self.id) from None

    def withdraw(self, key: str) -> None:
        """Let a key be logged anew. Its run is deleted, unless a model version has its files there."""
        from mlflow.entities import RunTag

        with self._locks.setdefault(key, threading.Lock()):
            run_id = self.complete.get(key)
            if run_id and key not in self.deleted and self.client.get_run(run_id).info.lifecycle_stage == "active":
                self.client.log_batch(run_id, tags=[RunTag(KEY, ""), RunTag(KIND, "superseded")])
                if not self.client.search_model_versions(f"run_id = '{run_id}'"):
                    self.client.delete_run(run_id)
            for known in (self.complete, self._unfinished, self._attempted):
                known.pop(key, None)
            self.deleted.discard(key)

    def drop_strays(self) -> None:
        """A request that timed out may still have created a run, after its retry made another."""
        for run in list(all_runs(self.client, self.id, "attributes.status = 'RUNNING'")):
            if self.complete.get(run.data.tags.get(KEY), run.info.run_id) != run.info.run_id:
                self.client.set_terminated(run.info.run_id, "KILLED")
                self.client.delete_run(run.info.run_id)


def stored_identity(tags: Mapping[str, str]) -> dict[str, Any]:
    """The spec and the data that an experiment with these tags was opened with."""
    return {
        key.removeprefix(_SPEC_PREFIX): json.loads(value) for key, value in tags.items() if key.startswith(_SPEC_PREFIX)
    }


def deleted_experiment(name: str, experiment_id: str | None) -> OsdlError:
    """Without an id, it is gone for good."""
    restore = f"Restore it with `mlflow experiments restore -x {experiment_id}`, or run" if experiment_id else "Run"
    return OsdlError(f"The MLflow experiment '{name}' was deleted. {restore} the sweep under another --name.")


def check_not_deleted(experiment: Any) -> None:
    if experiment.lifecycle_stage != "active":
        raise deleted_experiment(experiment.name, experiment.experiment_id)


def check_experiment(experiment: Any) -> None:
    """Refuse one that is deleted, or is not a sweep that this release reads."""
    check_not_deleted(experiment)
    version = experiment.tags.get(_VERSION_TAG, "")
    if not version.isdigit():
        raise OsdlError(f"The MLflow experiment '{experiment.name}' is not an osdl sweep. Give another name.")
    check_format_version(f"The sweep '{experiment.name}'", int(version), FORMAT_VERSION)


def all_sweeps(client: Any) -> list[Any]:
    """The experiments that are sweeps, the latest first."""
    return list(
        client.search_experiments(filter_string=f"tags.`{_VERSION_TAG}` LIKE '%'", order_by=["creation_time DESC"])
    )


def find_sweep(client: Any, name: str) -> Any:
    """The experiment of the sweep with that name."""
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        names = [each.name for each in all_sweeps(client)]
        raise OsdlError(f"There is no sweep '{name}'. {suggest(name, names) if names else 'Run `osdl sweep` first.'}")
    check_experiment(experiment)
    return experiment
