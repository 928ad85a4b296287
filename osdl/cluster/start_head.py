"""The last step of starting a head: `python -m osdl.cluster.start_head [JOBS_PORT]`.

It starts MLflow on the port in MLFLOW_TRACKING_URI, and writes the head's record. The server runs as a
Ray job, because `ray down` stops nothing but Ray.
"""

import os
import shlex
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from osdl.cluster.head_record import RECORD_PATH, HeadRecord, code_digests
from osdl.cluster.health import is_healthy
from osdl.cluster.jobs import MLFLOW_JOB, Jobs
from osdl.core.errors import OsdlError
from osdl.core.files import write_atomically

DEFAULT_JOBS_PORT = 8265
_START_SECONDS = 180
# The server of the Ray that has just been stopped may hold its port this much longer.
_RELEASE_SECONDS = 5


def start_head(jobs_port: int, mlflow_port: int) -> None:
    record_path = Path.home() / RECORD_PATH
    folder = record_path.parent
    for part in ("mlflow", "results"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    if not _soon(lambda: _is_free(mlflow_port), _RELEASE_SECONDS):
        raise OsdlError(
            f"MLflow cannot start, because port {mlflow_port} of the head is in use. Export another as "
            "OSDL_MLFLOW_PORT in the head's ~/.bashrc, and run `ray up` again."
        )
    jobs = Jobs(f"http://127.0.0.1:{jobs_port}")
    jobs.submit(MLFLOW_JOB, _server_command(folder / "mlflow", mlflow_port))
    if not _soon(lambda: is_healthy(f"http://127.0.0.1:{mlflow_port}"), _START_SECONDS):
        jobs.stop(MLFLOW_JOB)
        ending = "\n".join(jobs.log(MLFLOW_JOB).splitlines()[-20:])
        raise OsdlError(f"MLflow did not start. Fix what its log names, and run `ray up` again.\n{ending}")
    record = HeadRecord(str(folder), sys.executable, jobs_port, mlflow_port, code_digests())
    write_atomically(record_path, record.to_json())


def _server_command(folder: Path, port: int) -> str:
    # One worker, as SQLite has one writer. MLflow's own job runners would only take memory from trials.
    server = [
        *("env", "-u", "MLFLOW_TRACKING_URI", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false"),
        *(sys.executable, "-m", "mlflow", "server", "--host=127.0.0.1", f"--port={port}", "--workers=1"),
        *(
            "--backend-store-uri=sqlite:///mlflow.db",
            "--serve-artifacts",
            "--artifacts-destination=artifacts",
        ),
        "--uvicorn-opts=--no-access-log",
    ]
    return f"cd {shlex.quote(str(folder))} && while :; do {shlex.join(server)}; sleep 2; done"


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def _soon(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


def main() -> None:
    jobs_port = int(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_JOBS_PORT
    mlflow_port = urlsplit(os.environ.get("MLFLOW_TRACKING_URI", "")).port
    if not mlflow_port:
        sys.exit("Error: MLFLOW_TRACKING_URI names no port. Source scripts/node/env.sh first.")
    try:
        start_head(jobs_port, mlflow_port)
    except OsdlError as error:
        sys.exit(f"Error: {error}")
    print("MLflow is running on the head. Send a sweep with `osdl submit`, and see it with `osdl tunnel`.")


if __name__ == "__main__":
    main()
