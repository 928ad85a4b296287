"""Reaching MLflow: with no telemetry, no log noise, no long blocking, and no credential in any message."""

import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from osdl.core.environment import environment
from osdl.core.errors import OsdlError
from osdl.tracking.database import CONNECT_SECONDS, create_sqlite, probe, sql_dialect, with_driver
from osdl.tracking.faults import is_missing, is_store_fault, reason, redact
from osdl.tracking.workspace import Workspace

__all__ = ["all_runs", "connected", "create_database", "is_missing", "preload", "quiet_mlflow", "redact"]

OFFLINE_SETTINGS = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
_SETTINGS = {
    # MLflow's own retries block for minutes, and can create a run twice.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_UV_AUTO_DETECT": "false",
    "MLFLOW_RECORD_ENV_VARS_IN_MODEL_LOGGING": "false",
}
_preloading: list[threading.Thread] = []


def _go_offline() -> None:
    for name, value in OFFLINE_SETTINGS.items():
        os.environ.setdefault(name, value)  # MLflow reads these from its import on, also at exit


def preload() -> None:
    """Start importing MLflow, which takes seconds, while the caller waits for something else."""

    def load() -> None:
        with suppress(Exception):  # the import that needs the module reports the fault
            import_module("mlflow")
            import_module("mlflow.store.tracking.sqlalchemy_store")

    _go_offline()
    _preloading.append(threading.Thread(target=load, name="osdl-import-mlflow", daemon=True))
    _preloading[-1].start()


@contextmanager
def quiet_mlflow() -> Iterator[Any]:
    """The `mlflow` module."""
    _go_offline()
    for thread in _preloading:
        thread.join()  # two threads that import one package can each see it half made
    import mlflow

    levels = {logger: logger.level for logger in map(logging.getLogger, ("mlflow", "alembic", "urllib3"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        with (
            environment({name: os.environ.get(name, value) for name, value in _SETTINGS.items()}),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module="mlflow")
            yield mlflow
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def create_database(workspace: Workspace) -> None:
    with workspace.lock():
        if not workspace.database.exists():
            with quiet_mlflow():
                create_sqlite(workspace.database, workspace.artifacts.as_uri())


def _refuse_folder(uri: str) -> None:
    if urlsplit(uri).scheme in ("", "file") and uri != "databricks" and not os.environ.get("MLFLOW_ALLOW_FILE_STORE"):
        raise OsdlError(
            f"The tracking URI {uri} is a folder, and MLflow no longer keeps runs in plain files. Give an osdl "
            "workspace with --workspace, a database such as sqlite:///mlflow.db, or a server's http:// address."
        )


@contextmanager
def connected(uri: str) -> Iterator[Any]:
    """An `MlflowClient` that has answered once. Its failures within the block become clear errors."""
    _refuse_folder(uri)
    with quiet_mlflow() as mlflow:
        try:
            if sql_dialect(uri):
                probe(uri)
            with environment({"MLFLOW_HTTP_REQUEST_TIMEOUT": str(CONNECT_SECONDS)}):
                client = mlflow.MlflowClient(tracking_uri=with_driver(uri), registry_uri=with_driver(uri))
                client.search_experiments(max_results=1)
        except OsdlError:
            raise
        except Exception as error:
            raise OsdlError(
                f"MLflow at {redact(uri)} cannot be reached: {reason(error)}. "
                "Start it or fix the tracking URI, and run the same command again."
            ) from None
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
