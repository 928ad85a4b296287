"""A table of an SQL database, or a query's rows, as a source. Nothing is written, and no message holds a password."""

import json
import sqlite3
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import UUID

import pyarrow as pa
import sqlalchemy as sql
from sqlalchemy.exc import NoSuchModuleError, SQLAlchemyError

from osdl.core.errors import OsdlError, suggest
from osdl.core.system.files import url_scheme
from osdl.data.readers.formats.typed import TypedTable, arrow_column, cell_text
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import TEXT, Table, shown
from osdl.event_store.database import WAIT_SECONDS, cause_of, parsed_url

_BATCH_ROWS, _MOST_SUGGESTED = 20_000, 30


def _url_of(source: Any) -> sql.URL:
    if not url_scheme(source):
        return sql.URL.create("sqlite", database=str(Path(source).expanduser()))
    if not (url := parsed_url(str(source))):
        raise OsdlError(
            "The database's URL cannot be read. Write it as postgresql://USER:PASSWORD@HOST:PORT/DATABASE or "
            "sqlite:///PATH, with any @ or / in the password written as %40 or %2F."
        )
    return url.set(drivername="postgresql+psycopg2") if url.drivername in ("postgres", "postgresql") else url


def _name_of(url: sql.URL) -> str:
    if url.get_backend_name() == "sqlite":
        return Path(url.database or "").name
    return sql.URL.create(url.get_backend_name(), None, None, url.host, url.port, url.database).render_as_string()


def _read_only_engine(url: sql.URL) -> sql.Engine:
    """An engine that is read-only for SQLite and PostgreSQL. To other databases, nothing is ever committed."""
    if url.get_backend_name() == "sqlite":
        address = f"{Path(url.database or '').resolve().as_uri()}?mode=ro"
        return sql.create_engine("sqlite://", creator=lambda: sqlite3.connect(address, WAIT_SECONDS, uri=True))
    settings: dict[str, Any] = {}
    if url.get_backend_name() == "postgresql" and url.get_driver_name().startswith("psycopg"):
        # For the whole session, as a query with a COMMIT in it would leave a read-only transaction.
        options = [*url.normalized_query.get("options", ()), "-c default_transaction_read_only=on"]
        settings = {"options": " ".join(options), "connect_timeout": url.query.get("connect_timeout", WAIT_SECONDS)}
    return sql.create_engine(url, connect_args=settings, execution_options={"postgresql_readonly": True})


def _all_of(connection: sql.Connection, name: str, database: str) -> sql.Select[Any]:
    """A SELECT of a whole table or view, named as NAME or SCHEMA.NAME. The name is quoted, so it is never SQL."""
    found, (first, _, rest) = sql.inspect(connection), name.partition(".")
    for schema, own in [(None, name), *([(first, rest)] if first in found.get_schema_names() else [])]:
        if found.has_table(own, schema):
            table = sql.table(sql.quoted_name(own, True), schema=schema and sql.quoted_name(schema, True))
            return sql.select(sql.literal_column("*")).select_from(table)
    names = [*found.get_table_names(), *found.get_view_names()]
    advice = suggest(name, names) if 0 < len(names) <= _MOST_SUGGESTED else "Check --table, and its letter case."
    raise OsdlError(f"{database} has no table '{shown(name)}'. {advice}")


@contextmanager
def _result(source: Any, options: ReadOptions) -> Iterator[tuple[str, sql.CursorResult[Any]]]:
    """What messages call the rows, and a cursor that fetches them as they are asked for."""
    database = _name_of(url := _url_of(source))
    name = f"{database}, table {shown(options.table)}" if options.table else f"the query on {database}"
    try:
        engine = _read_only_engine(url)
    except (ImportError, NoSuchModuleError) as error:
        package = "psycopg2-binary" if "psycopg2" in str(error) else getattr(error, "name", None) or "its package"
        raise OsdlError(f"Reading {database} needs a driver that is not installed. Install {package}.") from None
    try:
        with engine.connect() as connection:
            if options.table:
                statement = _all_of(connection, options.table, database)
                yield name, connection.execute(statement, execution_options={"stream_results": True})
            else:  # with no parameters, a % or a : in the query is plain text
                as_written = {"stream_results": True, "no_parameters": True}
                yield name, connection.exec_driver_sql(str(options.query), execution_options=as_written)
    except (SQLAlchemyError, sqlite3.Error) as error:
        mend = "Check the address, and --table." if options.table else "Check the address, and give one SELECT."
        raise OsdlError(f"Cannot read {name}: {cause_of(error, url)}. {mend}") from None
    finally:
        engine.dispose()


def column_names(source: Any, options: ReadOptions) -> list[str]:
    with _result(source, options) as (_, result):
        return list(result.keys())


def _column(cells: Sequence[Any]) -> pa.Array:
    first = next((cell for cell in cells if cell is not None), None)
    if isinstance(first, UUID | dict | memoryview):
        as_text: Any = {UUID: str, dict: json.dumps, memoryview: memoryview.hex}.get(type(first), str)
        return pa.array([None if cell is None else as_text(cell) for cell in cells], TEXT)
    return arrow_column(cells)


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    try:
        schemas = [pa.schema({"column": each}) for each in types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:  # SQLite allows numbers and text in one column
        return TEXT


def _as_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if kind == TEXT != column.type:
        return pa.array([None if cell is None else cell_text(cell) for cell in column.to_pylist()], TEXT)
    return column.cast(kind)


class _SpilledRows:
    """Rows in a temporary file. The reader goes over a table several times, and a query should run only once."""

    def __init__(self, result: sql.CursorResult[Any]) -> None:
        self._file, self._sizes = tempfile.TemporaryFile(), []  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        types: list[set[pa.DataType]] = [set() for _ in result.keys()]  # noqa: SIM118
        for rows in result.partitions(_BATCH_ROWS):
            batch = pa.record_batch(list(map(_column, zip(*rows, strict=True))), [""] * len(types))
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
                writer.write_batch(batch)
            self._sizes.append(self._file.write(sink.getvalue()))
            for own, column in zip(types, batch.columns, strict=True):
                own.add(column.type)
        self._types = [_common_type(each) for each in types if each]

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        position = 0
        for size in self._sizes:
            self._file.seek(position)
            batch, position = pa.ipc.open_stream(self._file.read(size)).read_next_batch(), position + size
            columns = list(map(_as_type, batch.columns, self._types))
            for first in range(0, len(batch), rows):
                yield [column[first : first + rows] for column in columns]


def database_table(source: Any, options: ReadOptions) -> Table:
    with _result(source, options) as (name, result):
        return TypedTable(name, "SQL", list(result.keys()), _SpilledRows(result).batches)
