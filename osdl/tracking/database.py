"""MLflow's SQL database: creating one quickly, and opening one without a long wait."""

import json
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.system.files import atomic_file, local_path, sync_to_disk, write_atomically
from osdl.tracking.faults import reason

SQL_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")
CONNECT_SECONDS = 5
_LOCK_SECONDS = 20
_STORE_FORMAT_VERSION = 1


def sql_dialect(uri: str) -> str | None:
    """Which database a tracking URI names, if it names one."""
    scheme = uri.partition(":")[0].partition("+")[0]
    return scheme if scheme in SQL_SCHEMES else None


def with_driver(uri: str) -> str:
    """SQLAlchemy takes postgresql:// for one of its two drivers, whichever of them is installed."""
    if uri.startswith("postgresql://"):
        for driver in ("psycopg2", "psycopg"):
            if find_spec(driver):
                return uri.replace("postgresql", f"postgresql+{driver}", 1)
    return uri


def open_engine(uri: str) -> Any:
    import sqlalchemy

    dialect = sql_dialect(uri)
    if dialect == "sqlite":
        return sqlalchemy.create_engine(uri, connect_args={"timeout": _LOCK_SECONDS})
    limits = {} if dialect == "mssql" or "+pg8000" in uri else {"connect_timeout": CONNECT_SECONDS}
    return sqlalchemy.create_engine(with_driver(uri), connect_args=limits, pool_pre_ping=True)


def probe(uri: str) -> None:
    """Raise at once if the database cannot be opened. MLflow itself would try in silence for 100 seconds."""
    try:
        engine = open_engine(uri)
    except ImportError as error:
        hint = " with `pip install psycopg2-binary`"
        raise OsdlError(
            f"This database needs a driver that is not installed ({error}). "
            f"Install one{hint * (sql_dialect(uri) == 'postgresql')}."
        ) from None
    is_file = sql_dialect(uri) == "sqlite"
    if is_file and engine.url.database:
        local_path(engine.url.database, "The SQLite database").parent.mkdir(parents=True, exist_ok=True)
    try:
        with engine.connect() as connection:
            connection.exec_driver_sql("SELECT count(*) FROM sqlite_master" if is_file else "SELECT 1")
    finally:
        engine.dispose()


def create_sqlite(path: Path, artifact_root: str) -> None:
    """Built aside and then moved in, because MLflow cannot open a database whose migrations were cut short."""
    with tempfile.TemporaryDirectory(prefix=".new-", dir=path.parent) as folder:
        new = Path(folder, path.name)
        try:
            _write_empty_database(new)
            with closing(sqlite3.connect(new)) as connection, connection:
                connection.execute(
                    "UPDATE experiments SET artifact_location = :root || '/' || experiment_id, "
                    "creation_time = :now, last_update_time = :now",
                    {"root": artifact_root.rstrip("/"), "now": int(time.time() * 1000)},
                )
        except Exception as error:
            raise OsdlError(
                f"{path} could not be created: {reason(error)}. Fix that, and run the same command again."
            ) from None
        new.replace(path)
    sync_to_disk([path.parent])


def _write_empty_database(path: Path) -> None:
    """MLflow's migrations take seconds, so their result is kept with the compiled kernels, and copied."""
    from osdl.kernels.cache import cache_folders, kernel_folder

    name = f"empty-mlflow-{version('mlflow')}.db"
    for folder in cache_folders():
        with suppress(OSError, sqlite3.Error):
            shutil.copyfile(folder / name, path)
            with closing(sqlite3.connect(path)) as connection:
                if connection.execute("SELECT quick_check FROM pragma_quick_check, alembic_version").fetchone() == (
                    "ok",
                ):
                    return
        path.unlink(missing_ok=True)
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(f"sqlite:///{path}", path.parent.as_uri()).engine.dispose()
    if cache := kernel_folder():
        with suppress(OSError):
            write_atomically(cache / name, path.read_bytes())


@dataclass(frozen=True, kw_only=True)
class ServedStore:
    """The database and the artifact folder behind the MLflow server that a cluster's head runs.

    A sweep on the head writes its trials straight to them, which saves five requests for each.
    """

    tracking_uri: str
    database: str
    artifacts: str

    @staticmethod
    def path() -> Path:
        return Path.home() / ".osdl/mlflow-store.json"

    def save(self) -> None:
        with atomic_file(self.path()) as stream:
            Path(stream.name).chmod(0o600)  # the database's URI may hold a password
            stream.write(json.dumps({"format_version": _STORE_FORMAT_VERSION, **asdict(self)}).encode())

    @classmethod
    def behind(cls, tracking_uri: str) -> "ServedStore | None":
        """None if that server is not this machine's own, or if its record cannot be used."""
        with suppress(OSError, ValueError, TypeError, KeyError, RuntimeError):
            fields = {**json.loads(cls.path().read_bytes())}
            if fields.pop("format_version") == _STORE_FORMAT_VERSION:
                store = cls(**fields)
                return store if store.tracking_uri == tracking_uri.rstrip("/") else None
        return None
