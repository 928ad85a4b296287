"""What a run holds, and writing one through MLflow's client."""

import json
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from osdl.core.system.files import make_folder, sync_to_disk
from osdl.tracking.database import ServedStore

KIND, KEY = "osdl.kind", "osdl.key"
Files = Mapping[str, bytes | Path]


@dataclass(frozen=True)
class RunContent:
    """`metrics` holds (name, value, step), and `files` the artifacts by name, as content or a path."""

    kind: str
    key: str
    name: str
    params: Mapping[str, Any] = field(default_factory=dict)
    metrics: list[tuple[str, float, int]] = field(default_factory=list)
    tags: Mapping[str, str] = field(default_factory=dict)
    files: Files = field(default_factory=dict)
    started: float = 0.0
    seconds: float = 0.0
    failed: bool = False

    @property
    def status(self) -> str:
        return "FAILED" if self.failed else "FINISHED"

    def span(self) -> tuple[int, int]:
        """The start and the end, in milliseconds."""
        start = int((self.started or time.time()) * 1000)
        return start, start + int(self.seconds * 1000)


@dataclass(frozen=True, kw_only=True)
class DataLink:
    """The shards that a sweep trains on, which MLflow shows as the data set of its runs."""

    name: str
    fingerprint: str
    location: str
    ratings: int

    def as_dataset(self) -> Any:
        from mlflow.entities import Dataset

        kind = "s3" if self.location.startswith("s3://") else "local"
        source, profile = json.dumps({"uri": self.location}), json.dumps({"num_rows": self.ratings})
        return Dataset(self.name[:500], self.fingerprint[:12], kind, source, profile=profile)

    def attach(self, client: Any, run_id: str) -> None:
        from mlflow.entities import DatasetInput

        client.log_inputs(run_id, [DatasetInput(self.as_dataset())])


def start_run(client: Any, experiment_id: str, content: RunContent) -> Any:
    """Create the run, with its name and tags. `fill_run` completes it."""
    tags = {**content.tags, KIND: content.kind, KEY: content.key}
    return client.create_run(experiment_id, content.span()[0], tags, content.name)


@contextmanager
def killed_on_failure(client: Any, run_id: str) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(Exception):
            client.set_terminated(run_id, "KILLED")
        raise


def fill_run(client: Any, run: Any, content: RunContent) -> None:
    """Complete a run that has been created. Repeating this replaces nothing and adds nothing."""
    from mlflow.entities import Metric, Param

    run_id, start = run.info.run_id, run.info.start_time
    with killed_on_failure(client, run_id):
        metrics = [Metric(name, value, start, step) for name, value, step in content.metrics]
        params = [Param(name, str(value)) for name, value in content.params.items() if name not in run.data.params]
        client.log_batch(run_id, metrics, params)
        upload_files(content.files, run.info.artifact_uri, client.tracking_uri)
    client.set_terminated(run_id, content.status, start + int(content.seconds * 1000))


def local_folder(location: str, served: ServedStore | None = None) -> Path | None:
    """Where the artifacts at a location lie, if that is on this machine."""
    parts = urlsplit(location)
    if parts.scheme == "mlflow-artifacts" and served and not parts.netloc:
        return Path(served.artifacts, parts.path.lstrip("/"))
    if parts.scheme == "file" and not parts.netloc:
        return Path(url2pathname(parts.path))
    return Path(location) if location.startswith("/") else None


def sync_served(artifact_uri: str, tracking_uri: str) -> None:
    """MLflow's server does not sync the files that it is sent. If it is this machine's own, osdl can."""
    if (folder := local_folder(artifact_uri, ServedStore.behind(tracking_uri))) and folder.is_dir():
        sync_to_disk([*folder.rglob("*"), folder, *folder.parents[:3]])


def upload_files(files: Files, artifact_uri: str, tracking_uri: str) -> None:
    """Straight to the run's artifact store, which saves the client's second look-up of the run."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    if folder := local_folder(artifact_uri):
        write_files(files, folder)
    elif files:
        with files_in_folder(files) as folder:
            get_artifact_repository(artifact_uri, tracking_uri=tracking_uri).log_artifacts(str(folder))
        sync_served(artifact_uri, tracking_uri)


def write_files(files: Files, folder: Path) -> None:
    """They are on the disk when this returns, because the record that follows would outlast a power cut."""
    make_folder(folder)
    _place_files(files, folder)
    sync_to_disk([*(folder / name for name in files), folder])


def _place_files(files: Files, folder: Path) -> None:
    """A path is linked where the disk allows, so its file must never be changed in place."""
    for name, content in files.items():
        (folder / name).unlink(missing_ok=True)  # it may be a link, left by an earlier attempt
        if not isinstance(content, Path):
            (folder / name).write_bytes(content)
            continue
        try:
            (folder / name).hardlink_to(content)
        except OSError:
            shutil.copyfile(content, folder / name)


@contextmanager
def files_in_folder(files: Files) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="osdl-run-") as folder:
        _place_files(files, Path(folder))
        yield Path(folder)
