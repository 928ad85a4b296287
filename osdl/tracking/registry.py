"""Models in MLflow's registry: adding a version, finding one, and fetching its file."""

import os
import re
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from osdl.core.errors import OsdlError, suggest
from osdl.core.system.files import is_whole_archive, make_folder, sync_to_disk
from osdl.core.system.s3 import S3File, is_s3
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE
from osdl.tracking.client import connected, separate_registry
from osdl.tracking.database import ServedStore
from osdl.tracking.faults import is_missing, is_store_fault, reason, redact
from osdl.tracking.packaging import save_pyfunc
from osdl.tracking.runs import local_folder, sync_served, write_files
from osdl.tracking.workspace import find_store

MODEL_FOLDER = "model"


class NoSuchModelError(OsdlError, LookupError):
    """The registry has no model of that name."""


def check_model_name(name: str, of: str = "model") -> None:
    """Refuse a name that a `models:/` URI cannot carry. A sweep's name is also its winner's."""
    if not isinstance(name, str) or not re.fullmatch(r"\w([\w .+-]{0,98}[\w+-])?", name):
        raise OsdlError(
            f"{name!r} cannot name a {of}. Use up to 100 letters, digits, spaces and . _ + -, "
            "starting with a letter or digit."
        )


def unless_missing(lookup: Callable[..., Any], *arguments: Any) -> Any:
    """What one of the client's look-ups finds, or None."""
    try:
        return lookup(*arguments)
    except Exception as error:
        if not is_missing(error):
            raise
        return None


def aliases_of(client: Any, name: str) -> dict[str, str]:
    """The version that each alias names."""
    return {alias: str(number) for alias, number in client.get_registered_model(name).aliases.items()}


def is_reference(version: Any) -> bool:
    """Whether the version only points at another one, as a copy does, or at one of MLflow's logged models."""
    return version.source.startswith("models:/")


def files_of(client: Any, version: Any) -> str:
    """Where a version's files are. The registry knows that of a copy too, even once its original is deleted."""
    if is_reference(version):
        return client.get_model_version_download_uri(version.name, str(version.version))
    return version.source


def upload_model(client: Any, model: OSDL | Path, run_id: str, folder: str = MODEL_FOLDER) -> str:
    """Store the model among a run's artifacts, and return where it is. On this machine's disk, it is synced."""
    if isinstance(model, Path) and not is_whole_archive(model):
        raise OsdlError(f"{model} is damaged, so it was not registered. Run the sweep again, under another --name.")
    source = f"{client.get_run(run_id).info.artifact_uri}/{folder}"
    if not (target := local_folder(source)):
        with tempfile.TemporaryDirectory(prefix="osdl-pyfunc-") as scratch:
            save_pyfunc(model, Path(scratch, "model"))
            client.log_artifacts(run_id, str(Path(scratch, "model")), folder)
        sync_served(source, client.tracking_uri)
        return source
    # Built in place, so that a large model is not on the disk three times.
    make_folder(target.parent)
    with tempfile.TemporaryDirectory(prefix=".new-", dir=target.parent) as scratch:
        save_pyfunc(model, built := Path(scratch, "model"))
        if isinstance(model, Path):
            write_files({MODEL_FILE: model}, built / "data")
        sync_to_disk([*built.rglob("*"), built])
        if target.exists():
            target.rename(Path(scratch, "earlier"))
        built.rename(target)
    sync_to_disk([target.parent])
    return source


def damaged_file(client: Any, source: str) -> Path | None:
    """A file of the model stored at `source` that is missing or not whole. Only this machine's disk is looked at."""
    folder = local_folder(source, ServedStore.behind(client.tracking_uri))
    if folder is None or not folder.parent.is_dir():  # it may be on another machine that shares the database
        return None
    description = (folder / "MLmodel").read_bytes() if (folder / "MLmodel").is_file() else b""
    if (
        folder.is_file()
        or (folder / MODEL_FILE).is_file()
        or (b"flavors" in description and b"osdl" not in description)
    ):
        return None  # registered by hand, so its layout is not ours to judge
    for archive in (folder / "data" / MODEL_FILE, *folder.glob("code/*/*.zip")):
        if not is_whole_archive(archive):
            return archive
    needed = (folder / "MLmodel", folder / "requirements.txt", *folder.glob("code/*/__init__.py"))
    return next((file for file in needed if not (file.is_file() and file.stat().st_size)), None)


def check_whole(client: Any, source: str, what: str) -> None:
    if file := damaged_file(client, source):
        raise OsdlError(
            f"{what} is damaged: {file} is missing or not whole. Restore that file from a backup, or run the sweep "
            "again under another --name."
        )


def version_from(client: Any, name: str, run_id: str, folder: str) -> Any:
    """The version of `name` whose files are in that folder of the run, or None."""
    versions = (each for each in client.search_model_versions(f"run_id = '{run_id}'") if each.name == name)
    return next((each for each in versions if files_of(client, each).endswith(f"/{folder}")), None)


def add_version(
    client: Any, name: str, source: str, run_id: str, tags: Mapping[str, str], description: str | None = None
) -> Any:
    if unless_missing(client.get_registered_model, name) is None:
        try:
            client.create_registered_model(name, description=_describe_model(name))
        except Exception as error:
            if getattr(error, "error_code", "") != "RESOURCE_ALREADY_EXISTS":
                raise
    return client.create_model_version(name, source, run_id, dict(tags), description=description)


def _describe_model(name: str) -> str:
    return (
        "Recommends items, and predicts ratings if it learned from any. Load it with "
        f'`osdl.load("models:/{name}@best")`, or with `mlflow.pyfunc.load_model` where osdl is not installed. '
        "`@best` is the latest model to be promoted or to win a sweep, and `@previous` the one before. `@refit` is a "
        "winner trained again on all the data, and `@updated` has also learned from later rows."
    )


def register(client: Any, model: OSDL | Path, name: str, run_id: str, alias: str, tags: Mapping[str, str]) -> str:
    """Make the model a version of `name`, once for each run, and return the version's number."""
    version = version_from(client, name, run_id, MODEL_FOLDER) or add_version(
        client, name, upload_model(client, model, run_id), run_id, tags
    )
    if int(aliases_of(client, name).get(alias, 0)) < int(version.version):  # an old command undoes nothing
        client.set_registered_model_alias(name, alias, str(version.version))
    return str(version.version)


def split_uri(uri: str) -> tuple[str, str, bool]:
    """The name and the alias or number in a `models:/` URI, and whether that is an alias."""
    path = uri.removeprefix("models:/").strip("/")
    name, _, which = path.rpartition("@" if "@" in path else "/")
    if not name:
        raise OsdlError(f"{uri} names no version. Write it like models:/{path or 'NAME'}@best.")
    return name, which, "@" in path


def find_version(client: Any, uri: str) -> Any:
    """The model version that `models:/NAME@ALIAS`, `models:/NAME/NUMBER` or `models:/NAME/latest` names."""
    name, which, is_alias = split_uri(uri)
    registered = unless_missing(client.get_registered_model, name)
    if registered is None:
        raise _no_model(client, name)
    newest = max((int(each.version) for each in registered.latest_versions), default=0)
    if not newest:
        raise OsdlError(f"Every version of the model '{name}' was deleted. Run a sweep to register another.")
    numbers = dict(registered.aliases) if is_alias else {str(number): number for number in range(1, newest + 1)}
    numbers["latest"] = newest
    if which not in numbers:
        raise OsdlError(
            f"The model '{name}' has no {'alias' if is_alias else 'version'} '{which}'. {suggest(which, numbers)}"
        )
    if version := unless_missing(client.get_model_version, name, str(numbers[which])):
        return version
    raise OsdlError(f"Version {numbers[which]} of the model '{name}' was deleted. Its latest version is {newest}.")


def _no_model(client: Any, name: str) -> OsdlError:
    sweep = client.get_experiment_by_name(name)
    summaries = sweep and client.search_runs([sweep.experiment_id], "tags.`osdl.kind` = 'summary'", max_results=1)
    if summaries:
        return deleted_model(f"The model '{name}'", name, summaries[0].data.params.get("winner", "RUN_ID"))
    names = [each.name for each in client.search_registered_models(max_results=50)]
    fix = suggest(name, names) if names else "Let a sweep finish first, or promote a model."
    return NoSuchModelError(
        f"There is no model '{name}' at {redact(separate_registry() or client.tracking_uri)}. {fix}"
    )


def deleted_model(what: str, name: str, run_id: str) -> OsdlError:
    return OsdlError(
        f"{what} was deleted from MLflow's registry. Register the winner again with "
        f'osdl.promote("runs:/{run_id}/model", "{name}"), or run the sweep under another --name.'
    )


def _artifact_uri(client: Any, source: str) -> str:
    """`source`, with the place of a run's files for a `runs:/` URI."""
    if not source.startswith("runs:/"):
        return source
    run_id, _, path = source.removeprefix("runs:/").partition("/")
    return f"{client.get_run(run_id).info.artifact_uri}/{path or MODEL_FILE}"


def fetch(client: Any, source: str, folder: Path) -> Path:
    """The artifact at `source`, or of a model's folder only the one file that osdl reads."""
    source = _artifact_uri(client, source)
    if source.startswith("file:") and (local := _local_path(source)).exists():
        return local
    if not source.endswith(".npz"):
        with suppress(Exception):  # it may be another kind of folder, and a real fault shows again below
            if (file := _download(client, source, f"data/{MODEL_FILE}", folder)).is_file():
                return file
    parent, _, name = source.rpartition("/")
    return _download(client, parent, name, folder)


def _download(client: Any, root: str, path: str, folder: Path) -> Path:
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    repository = get_artifact_repository(root, tracking_uri=client.tracking_uri)
    # In threads of ours, osdl's settings hold. In MLflow's, a failing server would be tried for minutes.
    with ThreadPoolExecutor(thread_name_prefix="osdl-download") as repository.thread_pool:
        return Path(repository.download_artifacts(path, str(folder)))


def _local_path(uri: str) -> Path:
    return Path(unquote(urlparse(uri).path))


def _download_from_s3(uri: str, folder: Path) -> Path:
    """Of a model's file, or of the folder of a run or of an MLflow model."""
    named, file = S3File(uri), folder / MODEL_FILE
    inside = [f"{str(named).rstrip('/')}/{path}" for path in (MODEL_FILE, f"data/{MODEL_FILE}")]
    for candidate in (named, *map(S3File, inside)):
        if candidate.is_file_address and candidate.download(file):
            return file
    named.check_bucket()
    raise OsdlError(f"There is no model at {named}. Give the address of a saved model's file.")


def download(uri: str, folder: Path, tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> Path:
    """The file or the folder of the model at any URI. It is put in `folder`, unless it is on this machine.

    It writes nothing in a workspace that seems to have moved, since that may be a mount which others share.
    """
    if uri.startswith("file:"):
        return _local_path(uri)
    if is_s3(uri):
        return _download_from_s3(uri, folder)
    name = split_uri(uri)[0] if uri.startswith("models:/") else None
    store, home = find_store(tracking_uri, workspace)
    with connected(store, name) as client:
        version = None
        try:
            version = find_version(client, uri) if name else None
            source = _artifact_uri(client, files_of(client, version) if version else uri)
            return fetch(client, home.located(source) if home else source, folder)
        except Exception as error:
            if not is_store_fault(error):
                raise
            if version and version.run_id and unless_missing(client.get_run, version.run_id) is None:
                raise OsdlError(
                    f"The run that held the files of {uri} was deleted for good. Run a sweep to register another."
                ) from None
            raise OsdlError(
                f"{uri} could not be fetched: {reason(error)}. Check the URI, and where the sweep ran."
            ) from None
