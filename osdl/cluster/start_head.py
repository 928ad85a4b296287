"""The last step of starting a head: `python -m osdl.cluster.start_head [JOBS_PORT] [--database URI]`.

It starts MLflow on the port in MLFLOW_TRACKING_URI, and writes the head's record. The server runs as a
Ray job, because `ray down` stops nothing but Ray.
"""

import argparse
import os
import shlex
import socket
import sys
from pathlib import Path
from urllib.parse import urlsplit

from osdl.cluster.head_record import RECORD_PATH, HeadRecord, code_digests
from osdl.cluster.health import holds_within, is_healthy
from osdl.cluster.jobs import MLFLOW_JOB, Jobs
from osdl.core.errors import OsdlError
from osdl.core.system.files import write_atomically
from osdl.tracking.client import quiet_mlflow
from osdl.tracking.database import ServedStore, create_sqlite, probe, sql_dialect
from osdl.tracking.faults import reason, redact

DEFAULT_JOBS_PORT = 8265
SQLITE = "sqlite"
_START_SECONDS = 180
# The server of the Ray that has just been stopped may hold its port this much longer.
_RELEASE_SECONDS = 5


def start_head(jobs_port: int, mlflow_port: int, database: str = SQLITE) -> None:
    record_path = Path.home() / RECORD_PATH
    folder = record_path.parent
    for part in ("mlflow", "results"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    if not holds_within(_RELEASE_SECONDS, lambda: _is_free(mlflow_port)):
        raise OsdlError(
            f"MLflow cannot start, because port {mlflow_port} of the head is in use. Export another as "
            "OSDL_MLFLOW_PORT in the head's ~/.bashrc, and run `ray up` again."
        )
    url, home = f"http://127.0.0.1:{mlflow_port}", folder / "mlflow"
    ServedStore(tracking_uri=url, database=_database_uri(database, home), artifacts=str(home / "artifacts")).save()
    jobs = Jobs(f"http://127.0.0.1:{jobs_port}")
    jobs.submit(MLFLOW_JOB, _server_command(home, url))
    if not holds_within(_START_SECONDS, lambda: is_healthy(url)):
        jobs.stop(MLFLOW_JOB)
        ending = "\n".join(jobs.log(MLFLOW_JOB).splitlines()[-20:])
        raise OsdlError(f"MLflow did not start. Fix what its log names, and run `ray up` again.\n{ending}")
    record = HeadRecord(str(folder), sys.executable, jobs_port, mlflow_port, code_digests())
    write_atomically(record_path, record.to_json())


def _database_uri(database: str, folder: Path) -> str:
    """Checked here, because the server would only retry in silence."""
    if database == SQLITE:
        file = folder / "mlflow.db"
        if not file.exists():
            with quiet_mlflow():
                create_sqlite(file, "mlflow-artifacts:/")
        return f"sqlite:///{file}"
    if sql_dialect(database) != "postgresql":
        raise OsdlError(
            f"--database is '{redact(database)}'. In the cluster file, make it {SQLITE} or a URI such as "
            "postgresql://USER@HOST/DATABASE, and run `ray up` again."
        )
    try:
        probe(database)
    except Exception as error:
        raise OsdlError(
            f"The head cannot open {redact(database)}: {reason(error)}. Fix that, and run `ray up` again."
        ) from None
    return database


def _server_command(folder: Path, url: str) -> str:
    server = shlex.join([sys.executable, "-m", "osdl.cluster.mlflow_server", url])
    return f"cd {shlex.quote(str(folder))} && while :; do {server}; sleep 2; done"


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs_port", nargs="?", type=int, default=DEFAULT_JOBS_PORT)
    parser.add_argument("--database", default=SQLITE, help=f"{SQLITE}, or a PostgreSQL URI")
    arguments = parser.parse_args()
    mlflow_port = urlsplit(os.environ.get("MLFLOW_TRACKING_URI", "")).port
    if not mlflow_port:
        sys.exit("Error: MLFLOW_TRACKING_URI names no port. Source scripts/node/env.sh first.")
    try:
        start_head(arguments.jobs_port, mlflow_port, arguments.database)
    except OsdlError as error:
        sys.exit(f"Error: {error}")
    print("MLflow is running on the head. Send a sweep with `osdl submit`, and see it with `osdl tunnel`.")


if __name__ == "__main__":
    main()
