"""What a caller gives as a source: a path, a frame, a database, or a list of them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from osdl.core.system.s3 import is_s3
from osdl.data.readers.formats.containers import File, files_of
from osdl.data.readers.formats.typed import as_arrow, memory_table
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.sources.remote import remote_files
from osdl.data.readers.table import Table


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def several(source: Any) -> list[Any]:
    """The sources in a source. A list of plain rows is one table."""
    source = as_arrow(source)
    if isinstance(source, Iterator):
        source = list(source)
    if isinstance(source, list | tuple) and source and not isinstance(source[0], list | tuple | dict):
        parts = [as_arrow(each) for each in source]
        if all(is_path(each) or isinstance(each, pd.DataFrame | pa.Table) for each in parts):
            return parts
    return [source]


def files_at(location: Any) -> list[File]:
    return remote_files(str(location)) if is_s3(location) else files_of(Path(os.path.expanduser(location)))


def single_table(source: Any, options: ReadOptions) -> Table | None:
    """The table of a frame or a database. A path may hold several, and gives None."""
    if options.is_sql(source):
        from osdl.data.readers.sources.databases import database_table  # which loads SQLAlchemy

        return database_table(source, options)
    return None if is_path(source) else memory_table(source, options)
