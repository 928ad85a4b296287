"""MLflow's settings, log lines and warnings, changed for osdl's own calls alone.

MLflow takes its settings from environment variables, which belong to the whole process. So osdl leaves those as they
are, and has MLflow's objects for them answer otherwise where osdl is calling: inside a `mlflow_settings` block, and in
the threads that osdl starts, whose names begin with `osdl-`.
"""

import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, cast

from osdl.core.system.environment import environment

OFFLINE_SETTINGS = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
# Each gives way to a variable that the user has set.
_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": True,
    # MLflow's own retries block for minutes, and can create a run twice.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": 0,
    "MLFLOW_HTTP_REQUEST_TIMEOUT": 30,
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": False,
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": True,
    "MLFLOW_UV_AUTO_DETECT": False,
    "MLFLOW_RECORD_ENV_VARS_IN_MODEL_LOGGING": False,
}
_overrides: ContextVar[Mapping[str, Any] | None] = ContextVar("overrides", default=None)
_importing = threading.Lock()  # two threads that import one package can each see it half made


def import_mlflow() -> Any:
    with _importing:
        return _prepared_mlflow()


@contextmanager
def mlflow_settings(**overrides: Any) -> Iterator[None]:
    """osdl's settings hold in this thread. `overrides`, by their variables' names, hold even against the user's."""
    token = _overrides.set(overrides)
    try:
        with _WARNINGS.ignored():
            yield
    finally:
        _overrides.reset(token)


def _is_our_call() -> bool:
    return _overrides.get() is not None or threading.current_thread().name.startswith("osdl-")


class _MatchesOurCalls(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _is_our_call()


class _OurCallWarning(Warning, metaclass=_MatchesOurCalls):
    """In a filter, it stands for any warning that arises where osdl is calling."""


class _WarningFilter:
    """One filter for all open blocks. With `catch_warnings`, threads would put back each other's filters."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks = 0
        self._filter = ("ignore", None, _OurCallWarning, re.compile("mlflow"), 0)
        self._lists: list[Any] = []  # another thread's `catch_warnings` may swap the list meanwhile

    @contextmanager
    def ignored(self) -> Iterator[None]:
        with self._lock:
            self._blocks += 1
            if self._filter not in warnings.filters:
                self._lists.append(warnings.filters)
                self._lists[-1].insert(0, self._filter)
        try:
            yield
        finally:
            with self._lock:
                self._blocks -= 1
                if not self._blocks:
                    for filters in (*self._lists, warnings.filters):
                        with suppress(ValueError):
                            cast(list[Any], filters).remove(self._filter)
                    self._lists.clear()


_WARNINGS = _WarningFilter()


@cache
def _prepared_mlflow() -> Any:
    # The import itself starts the telemetry, unless a variable forbids it.
    with environment({name: value for name, value in OFFLINE_SETTINGS.items() if name not in os.environ}):
        import mlflow
        import mlflow.store.tracking.sqlalchemy_store

    for name, default in _DEFAULTS.items():
        if variable := getattr(mlflow.environment_variables, name, None):
            _intercept(variable, default)
    for handler in logging.getLogger("mlflow").handlers:
        handler.addFilter(lambda record: not _is_our_call())
    return mlflow


def _intercept(variable: Any, default: Any) -> None:
    usual = variable.get

    def get() -> Any:
        if not _is_our_call():
            return usual()
        return (_overrides.get() or {}).get(variable.name, usual() if variable.name in os.environ else default)

    variable.get = get
