"""MLflow's own server and UI, on loopback."""

import os
import socket
import subprocess
import sys
from typing import NoReturn

from osdl.core.errors import OsdlError
from osdl.tracking.database import with_driver
from osdl.tracking.settings import OFFLINE_SETTINGS

HOST = "127.0.0.1"
_OPEN_WHEN_READY = """
import contextlib, socket, sys, time, webbrowser
host, port, url = sys.argv[1:]
for _ in range(120):
    with contextlib.suppress(OSError), socket.create_connection((host, int(port)), timeout=1):
        webbrowser.open(url)
        break
    time.sleep(0.5)
"""


def check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise OsdlError(
            f"Port {port} cannot be used ({getattr(error, 'strerror', error)}). Choose another with --port."
        ) from None


def become_ui(database: str, port: int, artifacts: str | None = None) -> NoReturn:
    """Replace this process with MLflow's server, so that Ctrl-C and signals reach it.

    With `artifacts`, it also keeps its clients' artifacts in that folder.
    """
    # MLflow's own job runners would only take memory. The database goes by a variable, as it may hold a password.
    defaults = {**OFFLINE_SETTINGS, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "PYTHONWARNINGS": "ignore"}
    settings = {**defaults, **os.environ, "MLFLOW_BACKEND_STORE_URI": with_driver(database)}
    settings.pop("MLFLOW_TRACKING_URI", None)
    arguments = ["server", f"--host={HOST}", f"--port={port}", "--workers=1", "--uvicorn-opts=--log-level warning"]
    if artifacts:
        arguments += ["--serve-artifacts", f"--artifacts-destination={artifacts}"]
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", *arguments], settings)


def open_when_ready(port: int, page: str = "") -> None:
    """From another process, since this one is about to become the server."""
    if sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        url = f"http://{HOST}:{port}{page}"
        subprocess.Popen([sys.executable, "-c", _OPEN_WHEN_READY, HOST, str(port), url], stderr=subprocess.DEVNULL)
