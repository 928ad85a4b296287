"""Starting or joining Ray, quietly. A local Ray listens on loopback, and contacts nothing off the machine."""

import gc
import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.system.environment import environment
from osdl.core.system.files import cache_folder
from osdl.core.system.threads import usable_cores

_OFFLINE = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0", "RAY_USAGE_STATS_ENABLED": "0"}
# Ray starts a spare Python process for each CPU. Tune's actors have an environment of their own, and cannot use them.
NO_SPARE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
# Despite its name, "0" keeps Linux on loopback too. Ray reads it only when it is first imported.
_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
# A process has one Ray, so a sweep that starts it has it alone until it ends.
_owning_ray = threading.RLock()
# Ray's sockets live in its temporary folder, and their paths may have about 100 bytes.
_LONGEST_TEMPORARY_PATH = 18


def is_ray_running() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def check_address(address: str) -> None:
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not port.isdigit():
        raise OsdlError(
            f"The Ray address '{address}' must be 'auto' or HOST:PORT, given on one of the cluster's nodes. "
            "From any other machine, use `osdl submit`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, OverflowError) as error:
        raise OsdlError(
            f"No Ray cluster answers at {address} ({error}). Start it, or leave out --address and RAY_ADDRESS."
        ) from None


class _Cycle:
    """Only the garbage collector can free one."""

    def __init__(self) -> None:
        self.itself = self


def _collect_in_this_thread() -> None:
    """`gc.collect` does nothing while another thread is collecting, so this repeats it until it has had an effect."""
    garbage = weakref.ref(_Cycle())
    gc.collect()
    while garbage() is not None:
        time.sleep(0.01)
        gc.collect()


def _shut_down() -> None:
    """If another thread's garbage collection frees an object of Ray's meanwhile, the process hangs or ends silently."""
    import ray

    was_collecting = gc.isenabled()
    gc.disable()
    try:
        _collect_in_this_thread()
        ray.shutdown()
    finally:
        if was_collecting:
            gc.enable()


@contextmanager
def _settings_read_anew() -> Iterator[None]:
    """Ray reads its loopback switch and its token once in a process, and nothing public makes it read them again.

    The caller may have used Ray before this sweep, and may start one of their own after it.
    """
    try:
        constants = import_module("ray._private.ray_constants")
        forget_token = import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache
        before = constants.ENABLE_RAY_CLUSTER
    except (ImportError, AttributeError) as error:
        raise OsdlError(
            f"osdl cannot start Ray {version('ray')} on loopback with a token of its own ({error}). Install the "
            "version of Ray that osdl asks for, or start Ray yourself and give its address with --address."
        ) from None
    vars(constants)["ENABLE_RAY_CLUSTER"] = False
    forget_token()
    try:
        yield
    finally:
        vars(constants)["ENABLE_RAY_CLUSTER"] = before
        forget_token()


def _start_local(stack: ExitStack, meanwhile: Callable[[], None]) -> None:
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    parent = parent if len(parent.encode()) <= _LONGEST_TEMPORARY_PATH else "/tmp"
    private = Path(
        stack.enter_context(tempfile.TemporaryDirectory(prefix="osdl-", dir=parent, ignore_cleanup_errors=True))
    )
    # Without this file in its home folder, Ray's head asks three cloud metadata services where it is.
    (private / "ray_bootstrap_config.yaml").write_text("{}")
    settings = {
        _CLUSTER_SWITCH: "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        # With no dashboard, nothing reads these reports, and making them takes processor time from the trials.
        "RAY_enable_metrics_collection": "0",
        "RAY_enable_timeline": "0",
        "RAY_task_events_report_interval_ms": "0",
        "RAY_raylet_report_resources_period_milliseconds": "1000",
        "RAY_LOG_MONITOR_MANY_FILES_THRESHOLD": "0",
        "LOG_NAME_UPDATE_INTERVAL_S": "3600",
        **NO_SPARE_WORKERS,
        "RAY_idle_worker_killing_time_threshold_ms": "3600000",  # one process serves all the final stages
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
    }
    with environment(settings):
        stack.enter_context(_settings_read_anew())
        meanwhile()
        # Only Ray's own processes see the other home. They still find the user's packages and compiled kernels.
        kept = {"OSDL_CACHE_DIR": str(cache_folder()), "PYTHONUSERBASE": site.getuserbase()}
        with environment(kept), environment({"HOME": str(private), "RAY_TMPDIR": str(private)}):
            _init(stack, "local", num_cpus=usable_cores(), num_gpus=0, include_dashboard=False)


def _init(stack: ExitStack, address: str, **options: Any) -> None:
    """Ray's loggers are silent until the sweep ends, as the sweep says in its own words what went wrong."""
    import ray

    for logger in map(logging.getLogger, ("ray", "ray.tune")):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
    stack.callback(_shut_down)
    with environment({"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT", "")}):  # which Ray sets
        ray.init(address, log_to_driver=False, configure_logging=False, **options)


class RayConnection:
    """Opening and closing are safe to repeat. A Ray that the caller has started is used, and left running."""

    def __init__(self, address: str | None) -> None:
        self.address, self.is_local = address, False
        self._stack: ExitStack | None = None

    def open(self, meanwhile: Callable[[], None]) -> None:
        """If Ray has to start or connect, `meanwhile` is called when the waiting for that begins."""
        if self._stack:
            return
        stack = self._stack = ExitStack()
        stack.enter_context(_owning_ray)
        if is_ray_running():
            stack.close()
        else:
            self._connect(stack, meanwhile)
            self.is_local = not self.address

    def _connect(self, stack: ExitStack, meanwhile: Callable[[], None]) -> None:
        address = self.address
        try:
            with warnings.catch_warnings(action="ignore"), environment(_OFFLINE):
                if address:
                    check_address(address)
                    meanwhile()
                    _init(stack, address)
                else:
                    _start_local(stack, meanwhile)
        except OsdlError:
            raise
        except Exception as error:
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            fix = "Run this on one of its nodes, with its token" if address else "Check for free disk and memory"
            raise OsdlError(
                f"Ray did not {f'connect to {address}' if address else 'start'}: {reason}. {fix}."
            ) from None

    def close(self) -> None:
        stack, self._stack = self._stack, None
        if stack:
            stack.close()
