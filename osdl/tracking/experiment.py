"""A sweep's experiment in MLflow, in which every trial is exactly one run."""

import hashlib
import json
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError, check_format_version
from osdl.tracking.client import all_runs

FORMAT_VERSION = 1
KIND, KEY = "osdl.kind", "osdl.key"
_LONGEST_TAG = 4000


@dataclass(frozen=True)
class RunContent:
    """`metrics` holds (name, value, step), and `files` the artifacts by name."""

    kind: str
    key: str
    name: str
    params: Mapping[str, Any] = field(default_factory=dict)
    metrics: list[tuple[str, float, int]] = field(default_factory=list)
    tags: Mapping[str, str] = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)
    started: float = 0.0
    seconds: float = 0.0
    failed: bool = False


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Keys that an earlier release did not store are not compared."""
    now = json.loads(json.dumps(now))
    return [f"{key} was {value}, and is now {now.get(key)}" for key, value in before.items() if now.get(key) != value]


def refuse_changes(name: str, changes: list[str]) -> None:
    if changes:
        raise OsdlError(
            f"The sweep '{name}' already exists with another spec or other data: {'; '.join(changes)}. "
            "Give this one another --name."
        )


def _as_tag(value: Any) -> Any:
    text = json.dumps(value)
    return value if len(text) <= _LONGEST_TAG else f"sha256 {hashlib.sha256(text.encode()).hexdigest()}"


class Experiment:
    """`tags` go on every run."""

    def __init__(self, client: Any, experiment_id: str, tags: Mapping[str, str]) -> None:
        self.client, self.id, self.tags = client, experiment_id, tags
        self.complete: dict[str, str] = {}
        self._unfinished: dict[str, str] = {}
        self._uncertain: set[str] = set()
        self._note_runs("")

    @classmethod
    def open(
        cls,
        client: Any,
        name: str,
        identity: Mapping[str, Any],
        tags: Mapping[str, str],
        artifacts: Path | None,
    ) -> "Experiment":
        """Create the experiment, or find it and check that it is the same sweep."""
        identity = {key: _as_tag(value) for key, value in identity.items()}
        found = client.get_experiment_by_name(name)
        if found is None:
            described = {f"osdl.spec.{key}": json.dumps(value) for key, value in identity.items()}
            location = (artifacts / name).as_uri() if artifacts else None
            kind = {
                "mlflow.experimentKind": "custom_model_development",
                "osdl.format_version": str(FORMAT_VERSION),
            }
            return cls(client, client.create_experiment(name, location, {**tags, **described, **kind}), tags)
        if found.lifecycle_stage != "active":
            raise OsdlError(
                f"The MLflow experiment '{name}' was deleted. Restore it, or give this sweep another --name."
            )
        check_experiment(found)
        prefix = "osdl.spec."
        before = {
            key.removeprefix(prefix): json.loads(value) for key, value in found.tags.items() if key.startswith(prefix)
        }
        refuse_changes(name, differences(before, identity))
        return cls(client, found.experiment_id, tags)

    def _note_runs(self, filter_string: str) -> None:
        for run in all_runs(self.client, self.id, filter_string):
            if key := run.data.tags.get(KEY):
                done = run.info.status in ("FINISHED", "FAILED")
                (self.complete if done else self._unfinished)[key] = run.info.run_id

    def log(self, content: RunContent) -> str:
        """Safe to repeat after any failure: a half-written run is completed, and a whole one is left alone."""
        from mlflow.entities import Metric, Param

        key, client = content.key, self.client
        if key in self._uncertain:
            self._note_runs(f"tags.`{KEY}` = '{key}'")
        if key in self.complete:
            return self.complete[key]
        started = int((content.started or time.time()) * 1000)
        self._uncertain.add(key)
        if key in self._unfinished:
            run = client.get_run(self._unfinished[key])
        else:
            run = client.create_run(
                self.id, started, {**self.tags, **content.tags, KIND: content.kind, KEY: key}, content.name
            )
        run_id = run.info.run_id
        try:
            # With the run's own start as their time, repeated metrics replace nothing and add nothing.
            metrics = [Metric(name, value, run.info.start_time, step) for name, value, step in content.metrics]
            params = [Param(name, str(value)) for name, value in content.params.items() if name not in run.data.params]
            client.log_batch(run_id, metrics, params)
            with files_in_folder(content.files) as folder:
                self._artifacts(run).log_artifacts(str(folder))
        except BaseException:
            with suppress(Exception):
                client.set_terminated(run_id, "KILLED")
            raise
        client.set_terminated(run_id, "FAILED" if content.failed else "FINISHED", started + int(content.seconds * 1000))
        self.complete[key] = run_id
        return run_id

    def _artifacts(self, run: Any) -> Any:
        """Straight from the run, which saves the client's second look-up of it."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        return get_artifact_repository(run.info.artifact_uri, tracking_uri=self.client.tracking_uri)

    def drop_strays(self) -> None:
        """A request that timed out may still have created a run, after its retry made another."""
        for run in list(all_runs(self.client, self.id, "attributes.status = 'RUNNING'")):
            if self.complete.get(run.data.tags.get(KEY), run.info.run_id) != run.info.run_id:
                self.client.set_terminated(run.info.run_id, "KILLED")
                self.client.delete_run(run.info.run_id)


def check_experiment(experiment: Any) -> None:
    version = experiment.tags.get("osdl.format_version", "")
    if not version.isdigit():
        raise OsdlError(f"The MLflow experiment '{experiment.name}' is not an osdl sweep. Give another name.")
    check_format_version(f"The sweep '{experiment.name}'", int(version), FORMAT_VERSION)


@contextmanager
def files_in_folder(files: Mapping[str, bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="osdl-run-") as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        yield Path(folder)
