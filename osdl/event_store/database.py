"""Connections to the database of an event store. Commits are durable, and no message holds a password."""

import json
import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from sqlalchemy import JSON, URL, Connection, Engine, QueuePool, Table, create_engine, inspect, make_url
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from osdl.core.errors import OsdlError
from osdl.core.system.files import make_folder, url_scheme

# For a connection, and for a turn to write.
WAIT_SECONDS = 5
AS_A_SOURCE = "To read a table of your own from it, give --table or --query."
Location = str | os.PathLike[str]


class StoreUnavailableError(OsdlError):
    """The database cannot be reached or written to. The same call may succeed later."""


def parsed_url(text: str) -> URL | None:
    """The URL, or None if it is malformed. After a bare @ in a password, the rest would be shown as the host."""
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        return None
    return url if url.get_backend_name() == "sqlite" or "@" not in f"{url.host}{url.database}" else None


def cause_of(error: Exception, url: URL) -> str:
    """The driver's first line, without any password. SQLAlchemy's own text would quote the rows."""
    text = str(getattr(error, "orig", None) or error).strip() or type(error).__name__
    for password in (url.password, *url.normalized_query.get("password", ())):
        text = text.replace(password, "***") if password else text
    return text.splitlines()[0].rstrip(".")


class Database(ABC):
    """The database that holds a store. `name` is its location, without any password."""

    name: str
    engine: Engine

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._explained("read"), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction, which is on the disk when the block ends."""
        with self._explained("written to"), self._transaction() as connection:
            yield connection

    def table_names(self) -> list[str]:
        with self.reading() as connection:
            return inspect(connection).get_table_names()

    @abstractmethod
    def _transaction(self) -> AbstractContextManager[Connection]: ...

    @abstractmethod
    def creating(self) -> AbstractContextManager[Connection]:
        """A transaction in which to make the tables, which one process has at a time."""

    @abstractmethod
    def insert_many(self, connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
        """Insert rows that have every column. SQLAlchemy's own insert spends longer on each than the database does."""

    @abstractmethod
    def scrub(self) -> None:
        """Remove what is left of deleted rows from the files, as far as a client can."""

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except (SQLAlchemyError, sqlite3.Error, OSError) as error:
            cause = "another process is writing" if isinstance(error, Timeout) else cause_of(error, self.engine.url)
            raise StoreUnavailableError(f"The event store {self.name} cannot be {action}: {cause}.") from None


class Sqlite(Database):
    def __init__(self, path: Path) -> None:
        self.name, self.path = str(path), path.resolve()
        self.engine = create_engine("sqlite://", creator=self._connect, poolclass=QueuePool)
        # SQLite before 3.51.3 can damage a file when one process writes while another makes a checkpoint.
        self._lock = FileLock(f"{self.path}-lock")
        self._inode: int | None = None

    def _connect(self, mode: str = "rw") -> sqlite3.Connection:
        address = f"{self.path.as_uri()}?mode={mode}"
        connection = sqlite3.connect(address, WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA secure_delete = ON")
        return connection

    def table_names(self) -> list[str]:
        return super().table_names() if self.path.exists() else []

    def _turn(self) -> AbstractContextManager[object]:
        return self._lock.acquire(WAIT_SECONDS, poll_interval=0.001)

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        inode = self.path.stat().st_ino  # SQLite would go on writing to a file that was deleted
        self._inode = self._inode or inode
        if inode != self._inode:
            raise OSError("its file was replaced, so start the server again")
        with self._turn(), self.engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")  # a read that turns into a write would not wait its turn
            yield connection

    @contextmanager
    def creating(self) -> Iterator[Connection]:
        with self._explained("made"):
            make_folder(self.path.parent)
            with self._turn():
                first = self._connect("rwc")
                first.execute("PRAGMA journal_mode = WAL")
                first.close()
        with self.writing() as connection:
            yield connection

    def insert_many(self, connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
        for name in (column.name for column in table.c if isinstance(column.type, JSON)):
            rows = [row if row[name] is None else row | {name: json.dumps(row[name])} for row in rows]
        values = ", ".join(f":{column.name}" for column in table.c)
        connection.exec_driver_sql(f"INSERT INTO {table.name} VALUES ({values})", rows)

    def scrub(self) -> None:
        with self.reading() as connection, self._turn():
            # Writers wait meanwhile, so a long reader is not waited for. Later writes then overwrite the old pages.
            connection.exec_driver_sql("PRAGMA busy_timeout = 250")
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
            connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * WAIT_SECONDS}")


class PostgreSql(Database):
    # A writer that hangs loses its lock, and a server that was told not to wait for its disk does wait.
    _SETTINGS = (
        f"SELECT set_config('lock_timeout', '{WAIT_SECONDS}s', true), "
        f"set_config('idle_in_transaction_session_timeout', '{2 * WAIT_SECONDS}s', true), "
        "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END"
    )
    _CREATION_LOCK = int.from_bytes(b"osdl")

    def __init__(self, url: URL) -> None:
        self.name = URL.create("postgresql", None, None, url.host, url.port, url.database).render_as_string()
        if not find_spec("psycopg2"):
            raise OsdlError("An event store in PostgreSQL needs its driver. Run: pip install psycopg2-binary")
        timeouts = {"connect_timeout": WAIT_SECONDS, "keepalives_idle": 10, "tcp_user_timeout": 2000 * WAIT_SECONDS}
        self.engine = create_engine(
            url.set(drivername="postgresql+psycopg2"),
            connect_args={name: value for name, value in timeouts.items() if name not in url.query},
            isolation_level="READ COMMITTED",
            pool_pre_ping=True,
        )

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self.engine.begin() as connection:
            connection.exec_driver_sql(self._SETTINGS)
            yield connection

    @contextmanager
    def creating(self) -> Iterator[Connection]:
        with self.writing() as connection:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({self._CREATION_LOCK})")
            yield connection

    def insert_many(self, connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
        statement = f"INSERT INTO {table.name} SELECT * FROM json_populate_recordset(NULL::{table.name}, %s)"
        connection.exec_driver_sql(statement, (json.dumps(rows, ensure_ascii=False),))

    def scrub(self) -> None:
        """That is left to the server's own vacuum."""


def database_at(location: Location) -> Database:
    """The database at a path, a `sqlite:///` URL or a `postgresql://` URL. Nothing is opened yet."""
    text = os.fspath(location)
    if not (scheme := url_scheme(text)):
        return Sqlite(Path(text).expanduser())
    if (url := parsed_url(text)) and url.get_backend_name() in ("postgresql", "postgres"):
        return PostgreSql(url)
    if url and scheme == "sqlite" and url.database:
        return Sqlite(Path(url.database))
    raise OsdlError(
        f"The event store's URL, which starts with {scheme}:, cannot be used. Give a file's path, or "
        "postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with any @ or / in the password written as %40 or %2F. "
        f"{AS_A_SOURCE}"
    )
