"""MLflow's own UI and scoring servers, on loopback."""

import os
import socket
import sys
import tempfile
import time
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from osdl.core.errors import OsdlError
from osdl.tracking.client import OFFLINE_SETTINGS, quiet_mlflow

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

HOST = "127.0.0.1"


def check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise OsdlError(
            f"Port {port} cannot be used ({getattr(error, 'strerror', error)}). Choose another with --port."
        ) from None


def become_ui(tracking_uri: str, port: int) -> NoReturn:
    """Replace this process with the UI's server, so that Ctrl-C and signals reach it."""
    settings = {
        **OFFLINE_SETTINGS,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_BACKEND_STORE_URI": tracking_uri,
    }
    arguments = [
        "server",
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
        "--uvicorn-opts",
        "--log-level warning",
    ]
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", *arguments], {**settings, **os.environ})


def serve(model: "OSDL", port: int) -> None:
    """The app that `mlflow models serve` runs, but in this process, and so with the installed osdl."""
    with quiet_mlflow(), tempfile.TemporaryDirectory(prefix="osdl-serve-") as scratch:
        import uvicorn
        from mlflow.pyfunc import load_model, scoring_server

        from osdl.model.kernels.warming import load_kernels
        from osdl.tracking.packaging import save_pyfunc

        load_kernels(lambda message: None)
        save_pyfunc(model, Path(scratch, "model"))
        app = scoring_server.init(load_model(str(Path(scratch, "model"))))
    uvicorn.run(app, host=HOST, port=port, log_level="warning")


def open_when_ready(port: int) -> None:
    """From a child process, since this one is about to become the server."""
    has_screen = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if not has_screen or os.fork():
        return
    try:
        for _ in range(120):
            with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
                webbrowser.open(f"http://{HOST}:{port}")
                return
            time.sleep(0.5)
    finally:
        os._exit(0)
