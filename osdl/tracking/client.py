"""Reaching MLflow: with no telemetry, no log noise, no long blocking, and no credential in any message."""

import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from osdl.core.environment import environment
from osdl.core.errors import OsdlError
from osdl.tracking.workspace import Workspace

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
_FIRST_ANSWER_SECONDS = "5"


def redact(text: str) -> str:
    """Without the user and password of any URL in it."""
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


def reason(error: BaseException) -> str:
    text = redact(str(error))
    if found := re.search(r"Connection refused|timed out|Name or service not known|Failed to resolve", text):
        return found[0].lower()
    return (text.strip().splitlines() or [type(error).__name__])[0][:300].rstrip(".")


def is_missing(error: BaseException) -> bool:
    return getattr(error, "error_code", "") == "RESOURCE_DOES_NOT_EXIST"


def is_store_fault(error: BaseException) -> bool:
    """Whether MLflow, its database or the way to it failed, rather than our own code."""
    homes = ("mlflow", "sqlalchemy", "sqlite3", "alembic", "requests", "urllib3", "botocore")
    return type(error).__module__.split(".")[0] in homes


@contextmanager
def quiet_mlflow() -> Iterator[Any]:
    """The `mlflow` module."""
    for name, value in OFFLINE_SETTINGS.items():
        os.environ.setdefault(name, value)  # MLflow reads these from its import on, also at exit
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
    """Built aside and then moved in, because MLflow cannot open one whose migrations were cut short."""
    with workspace.lock(), quiet_mlflow():
        if workspace.database.exists():
            return
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        with tempfile.TemporaryDirectory(prefix=".new-", dir=workspace.root) as folder:
            database = Path(folder, workspace.database.name)
            try:
                SqlAlchemyStore(f"sqlite:///{database}", workspace.artifacts.as_uri()).engine.dispose()
            except Exception as error:
                raise OsdlError(
                    f"{workspace.database} could not be created: {reason(error)}. "
                    "Fix that, and run the same command again."
                ) from None
            database.replace(workspace.database)


@contextmanager
def connected(uri: str) -> Iterator[Any]:
    """An `MlflowClient` that has answered once. Its failures within the block become clear errors."""
    with quiet_mlflow() as mlflow:
        try:
            with environment({"MLFLOW_HTTP_REQUEST_TIMEOUT": _FIRST_ANSWER_SECONDS}):
                client = mlflow.MlflowClient(tracking_uri=uri, registry_uri=uri)
                client.search_experiments(max_results=1)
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


def all_runs(client: Any, experiment_id: str, filter_string: str = "") -> Iterator[Any]:
    token = None
    while True:
        page = client.search_runs([experiment_id], filter_string, max_results=500, page_token=token)
        yield from page
        if not (token := page.token):
            return
