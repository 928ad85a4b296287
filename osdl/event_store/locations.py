"""Telling event stores and databases from other sources. It is light, as every path that is read passes through it."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from osdl.core.system.files import url_scheme

HEAD_TABLE = "osdl_store"
_DIALECTS = ("postgresql", "postgres", "sqlite", "mysql", "mariadb", "mssql", "oracle")


def _is_database_url(source: Any) -> bool:
    if not (isinstance(source, str | os.PathLike) and (scheme := url_scheme(source))) or scheme == "s3":
        return False
    if (dialect := scheme.partition("+")[0]) in _DIALECTS:
        return True
    from importlib.metadata import entry_points

    return bool(entry_points(group="sqlalchemy.dialects", name=dialect))


def _sqlite_tables(source: Any) -> list[str]:
    """The names of an SQLite file's tables, and none for any other source."""
    if not (isinstance(source, str | os.PathLike) and os.path.isfile(path := os.path.expanduser(source))):
        return []
    # SQLite is asked, because to open and close the file in any other way would drop this process's locks on it.
    try:
        with closing(sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode=rw", uri=True)) as connection:
            return [name for (name,) in connection.execute("SELECT name FROM sqlite_master")]
    except sqlite3.Error:
        return []


def is_event_store(source: Any) -> bool:
    """Whether this is a database's URL, or the path of a store's file."""
    return _is_database_url(source) or HEAD_TABLE in _sqlite_tables(source)


def is_database(source: Any) -> bool:
    """Whether this is a database's URL, or the path of an SQLite file that is no event store."""
    return _is_database_url(source) or (bool(tables := _sqlite_tables(source)) and HEAD_TABLE not in tables)
