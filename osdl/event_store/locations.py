"""Telling an event store from any other source. This module is light, as every path that is read passes through it."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from osdl.core.system.files import url_scheme

HEAD_TABLE = "osdl_store"


def is_event_store(source: Any) -> bool:
    """Whether this is a database's URL, or the path of a store's file."""
    if not isinstance(source, str | os.PathLike):
        return False
    if scheme := url_scheme(source):
        return scheme.startswith(("postgres", "sqlite"))
    if not os.path.isfile(path := os.path.expanduser(source)):
        return False
    # SQLite is asked, because to open and close the file in any other way would drop this process's locks on it.
    try:
        with closing(sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode=rw", uri=True)) as connection:
            return bool(connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [HEAD_TABLE]).fetchall())
    except sqlite3.Error:
        return False
