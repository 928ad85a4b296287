"""Reaching MLflow: with no telemetry, no log noise, no long blocking, and no credential in any message."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.tracking.database import CONNECT_SECONDS, create_sqlite, probe, sql_dialect, with_driver
from osdl.tracking.faults import is_denied, is_missing, is_store_fault, reason, redact
from osdl.tracking.settings import import_mlflow, mlflow_settings
from osdl.tracking.workspace import Workspace


def preload() -> None:
    """Start importing MLflow, which takes seconds, while the caller waits for something else."""

    def load() -> None:
        with suppress(Exception):  # the import that needs the module reports the fault
            import_mlflow()

    threading.Thread(target=load, name="osdl-import-mlflow", daemon=True).start()


@contextmanager
def quiet_mlflow() -> Iterator[Any]:
    """The `mlflow` module, with osdl's settings in this thread."""
    with mlflow_settings():
        yield import_mlflow()


def create_database(workspace: Workspace) -> None:
    with workspace.lock():
        if not workspace.database.exists():
            with quiet_mlflow():
                create_sqlite(workspace.database, workspace.artifacts.as_uri())


def is_served(tracking_uri: str) -> bool:
    """Whether it names a server, which decides where artifacts go, and not a database."""
    return tracking_uri.startswith(("http", "databricks"))


def _is_databricks(uri: str) -> bool:
    return uri.partition(":")[0] in ("databricks", "databricks-uc", "uc")


def _check_store(uri: str, role: str) -> None:
    if _is_databricks(uri):
        raise OsdlError(
            f"The {role} URI {redact(uri)} names Databricks, whose registry osdl cannot use. Give an osdl workspace "
            "with --workspace, or your own MLflow's database or server with --tracking-uri."
        )
    if urlsplit(uri).scheme in ("", "file") and not os.environ.get("MLFLOW_ALLOW_FILE_STORE"):
        raise OsdlError(
            f"The {role} URI {uri} is a folder, and MLflow no longer keeps runs in plain files. Give an osdl "
            "workspace with --workspace, a database such as sqlite:///mlflow.db, or a server's http:// address."
        )


def separate_registry() -> str | None:
    """The URI of the registry, if MLflow has been told to keep models apart from runs."""
    mlflow = import_mlflow()
    uri = mlflow.get_registry_uri()
    return None if uri == mlflow.get_tracking_uri() or _is_databricks(uri) else uri


@contextmanager
def _reaching(uri: str, role: str) -> Iterator[None]:
    """For the first request to a store, which must not keep the user waiting."""
    _check_store(uri, role)
    try:
        if sql_dialect(uri):
            probe(uri)
        with mlflow_settings(MLFLOW_HTTP_REQUEST_TIMEOUT=CONNECT_SECONDS):
            yield
    except OsdlError:
        raise
    except Exception as error:
        fix = f"Start it or fix the {role} URI"
        if is_denied(error):
            fix = "Set MLFLOW_TRACKING_TOKEN, or MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
        raise OsdlError(
            f"MLflow at {redact(uri)} cannot be reached: {reason(error)}. {fix}, and run the same command again."
        ) from None


def _holds(client: Any, model: str) -> bool:
    try:
        client.get_registered_model(model)
    except Exception as error:
        if not (is_missing(error) or getattr(error, "error_code", "") == "INVALID_PARAMETER_VALUE"):
            raise
        return False
    return True


def _open_client(mlflow: Any, uri: str, model: str | None) -> Any:
    with _reaching(uri, "tracking"):
        client = mlflow.MlflowClient(tracking_uri=with_driver(uri), registry_uri=with_driver(uri))
        client.search_experiments(max_results=1)
    if _is_databricks(os.environ.get("MLFLOW_REGISTRY_URI", "")):
        warn(f"osdl cannot use the Databricks registry that MLFLOW_REGISTRY_URI names, and uses {redact(uri)} instead.")
    if (registry := separate_registry()) is None or registry == uri:
        return client
    with _reaching(registry, "registry"):
        apart = mlflow.MlflowClient(tracking_uri=with_driver(uri), registry_uri=with_driver(registry))
        apart.search_registered_models(max_results=1)
        return client if model and not _holds(apart, model) and _holds(client, model) else apart


@contextmanager
def connected(uri: str, model: str | None = None) -> Iterator[Any]:
    """An `MlflowClient` that has answered once. Its failures within the block become clear errors.

    `model` is a name that will be looked up. If a separate registry lacks it, it may still be beside its runs.
    """
    with quiet_mlflow() as mlflow:
        client = _open_client(mlflow, uri, model)
        try:
            yield client
        except Exception as error:
            if not is_store_fault(error):
                raise
            raise OsdlError(
                f"MLflow at {redact(uri)} failed: {reason(error)}. Fix that, and run the same command again."
            ) from None


def all_runs(client: Any, experiment_id: str, filter_string: str = "", *, deleted_too: bool = False) -> Iterator[Any]:
    from mlflow.entities import ViewType

    token, view = None, ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY
    while True:
        page = client.search_runs([experiment_id], filter_string, view, max_results=500, page_token=token)
        yield from page
        if not (token := page.token):
            return
