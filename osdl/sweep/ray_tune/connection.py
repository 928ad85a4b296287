"""Starting or joining Ray, quietly. A local Ray listens on loopback, and contacts nothing off the machine."""

import gc
import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

from osdl.core.environment import environment
from osdl.core.errors import OsdlError
from osdl.core.files import cache_folder

_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",  # the journal takes the place of Tune's snapshots
    "TUNE_MAX_PENDING_TRIALS_PG": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
}
# Ray's sockets live in its temporary folder, and their paths may have about 100 bytes.
_LONGEST_TEMPORARY_PATH = 22


@cache
def _token() -> str:
    """One for the whole process, since Ray remembers the first that it sees."""
    return secrets.token_hex(32)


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


def _shut_down() -> None:
    """Ray ends the process, silently, if another thread's garbage collection frees a reference meanwhile."""
    import ray

    gc.collect()
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        ray.shutdown()
    finally:
        if was_collecting:
            gc.enable()


def _start_local(stack: ExitStack, options: dict[str, Any]) -> None:
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    parent = parent if len(parent.encode()) <= _LONGEST_TEMPORARY_PATH else "/tmp"
    private = Path(
        stack.enter_context(tempfile.TemporaryDirectory(prefix="osdl-", dir=parent, ignore_cleanup_errors=True))
    )
    # Without this file in its home folder, Ray's head asks three cloud metadata services where it is.
    (private / "ray_bootstrap_config.yaml").write_text("{}")
    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite the name, this keeps Linux on loopback too
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        # With no dashboard, nothing reads these reports, and making them takes processor time from the trials.
        "RAY_enable_metrics_collection": "0",
        "RAY_enable_timeline": "0",
        "RAY_task_events_report_interval_ms": "0",
        "RAY_raylet_report_resources_period_milliseconds": "1000",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or _token(),
    }
    stack.enter_context(environment(settings))
    import ray

    from osdl.core.threads import usable_cores

    ray._private.ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported before
    stack.callback(_shut_down)
    # Only Ray's own processes see the other home. They still find the user's packages and compiled kernels.
    with environment(
        {"HOME": str(private), "PYTHONUSERBASE": site.getuserbase(), "OSDL_CACHE_DIR": str(cache_folder())}
    ):
        ray.init(
            "local",
            num_cpus=usable_cores(),
            num_gpus=0,
            include_dashboard=False,
            _temp_dir=str(private),
            **options,
        )


def _join(stack: ExitStack, address: str, options: dict[str, Any]) -> None:
    import ray

    stack.callback(_shut_down)
    ray.init(address, **options)


@contextmanager
def ray_runtime(address: str | None) -> Iterator[bool]:
    """Yields whether this is a Ray of our own. One that the caller has started is used and left running."""
    options = {"log_to_driver": False, "logging_level": logging.CRITICAL}
    with ExitStack() as stack:
        stack.enter_context(environment(_TUNE_SETTINGS))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        # Ray prints a dead worker's or node's obituary to standard output, where the result belongs.
        stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            yield False
            return
        try:
            if address:
                _join(stack, address, options)
            else:
                _start_local(stack, options)
        except OsdlError:
            raise
        except Exception as error:
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            fix = "Run this on one of its nodes, with its token" if address else "Check for free disk and memory"
            raise OsdlError(
                f"Ray did not {f'connect to {address}' if address else 'start'}: {reason}. {fix}."
            ) from None
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        yield not address
