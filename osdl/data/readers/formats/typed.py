"""Tables whose columns have types: Parquet, Arrow, DataFrames, arrays and sparse matrices."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from osdl.core.errors import OsdlError
from osdl.core.ids import id_text
from osdl.data.readers.formats.containers import File
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import BLOCK_CELLS, TEXT, Block, EmptyTableError, Row, Table, head_length

Batches = Callable[[int], Iterable[list[pa.Array]]]  # from a number of rows to columns of at most that many


def cell_text(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _head_texts(column: pa.Array) -> list[str]:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    return [cell_text(value) for value in column.to_pylist()]


def _fields(labels: list[str], columns: list[pa.Array]) -> Iterator[tuple[str, pa.Array]]:
    """Each column with its label. A struct gives one for each of its fields, labelled as in properties.sku."""
    for label, column in zip(labels, columns, strict=True):
        if pa.types.is_struct(column.type):
            yield from _fields([f"{label}.{field.name}" for field in column.type], column.flatten())
        else:
            yield label, _plain_column(column)


def _flat_batches(labels: list[str], batches: Batches, rows: int) -> Iterator[list[pa.Array]]:
    return ([column for _, column in _fields(labels, columns)] for columns in batches(rows))


class TypedTable(Table):
    typed = True
    unit = "row"

    def __init__(self, name: str, form: str, labels: list[str], batches: Batches) -> None:
        self.name, self.form, self._batches = name, form, batches
        columns = next((each for each in batches(head_length(name, len(labels))) if each and len(each[0])), [])
        if any(pa.types.is_struct(column.type) for column in columns):
            fields = list(_fields(labels, columns))
            self.nested = frozenset(index for index, (label, _) in enumerate(fields) if label not in labels)
            self._batches = partial(_flat_batches, labels, batches)
            labels, columns = [label for label, _ in fields], [column for _, column in fields]
        # 0, 1, 2 ... is what pandas calls columns that have no names.
        self.labels = None if labels == [str(place) for place in range(len(labels))] else labels
        rows = zip(*map(_head_texts, columns), strict=True)
        self.head = [Row(line, list(cells)) for line, cells in enumerate(rows, 1)]
        if not labels or not (self.head or self.labels):
            raise EmptyTableError(name)

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        line = 1
        for columns in self._batches(max(1, BLOCK_CELLS // width)):
            rows, skip = len(columns[0]), max(0, first_line - line)
            if skip < rows:
                yield Block([column[skip:] for column in columns], np.arange(line + skip, line + rows))
            line += rows


def arrow_table(name: str, form: str, schema: pa.Schema, batches: Callable[[int], Iterable[Any]]) -> Table:
    """Record batches, with the index that pandas stored in them put first, as in a CSV file."""
    stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    index = [each for each in stored if each in schema.names]
    order = sorted(range(len(schema)), key=lambda column: schema.names[column] not in index)
    labels = ["" if each.startswith("__index_level_") else each for each in np.array(schema.names)[order]]
    counted = next((each for each in stored if isinstance(each, dict)), None)
    if counted and (counted["name"], counted["start"], counted["step"]) == (None, 0, 1):
        counted = None

    def columns(rows: int) -> Iterator[list[pa.Array]]:
        done = 0
        for batch in batches(rows):
            places, done = np.arange(done, done + len(batch)), done + len(batch)
            ids = [pa.array(counted["start"] + counted["step"] * places)] if counted else []
            yield [*ids, *(_plain_column(batch.column(column)) for column in order)]

    table = TypedTable(name, form, [*([cell_text(counted["name"])] if counted else []), *map(str, labels)], columns)
    table.has_ids = True if index or counted else None
    return table


@contextmanager
def _explained(file: File, form: str) -> Iterator[Any]:
    try:
        with file.open_seekable() as stream:
            yield stream
    except (pa.ArrowException, OSError) as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise OsdlError(f"{file.name} is a damaged {form} file ({reason}). Copy or export it again.") from None


def parquet_table(file: File) -> Table:
    def batches(rows: int) -> Iterator[pa.RecordBatch]:
        with _explained(file, "Parquet") as stream:
            parquet = pq.ParquetFile(stream, pre_buffer=False)
            # One row group at a time, as Arrow otherwise holds on to all that it has read.
            for group in range(parquet.num_row_groups):
                yield from parquet.iter_batches(rows, row_groups=[group], use_threads=False)

    with _explained(file, "Parquet") as stream:
        schema = pq.ParquetFile(stream).schema_arrow
    return arrow_table(file.name, "Parquet", schema, batches)


def feather_table(file: File) -> Table:
    def batches(rows: int) -> Iterator[pa.RecordBatch]:
        with _explained(file, "Feather") as stream:
            reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
            for place in range(reader.num_record_batches):
                yield from pa.table(reader.get_batch(place)).to_batches(rows)

    with _explained(file, "Feather") as stream:
        schema = pa.ipc.open_file(stream).schema
    return arrow_table(file.name, "Feather", schema, batches)


def _plain_column(column: pa.Array) -> pa.Array:
    """The column without the string views that Polars uses, as few of Arrow's functions take them."""
    if pa.types.is_dictionary(column.type):
        return _plain_column(column.dictionary).take(column.indices)
    return column.cast(TEXT) if pa.types.is_string_view(column.type) else column


def arrow_column(values: Any) -> pa.Array:
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # such as numbers and text in one column
        column = pa.array([cell_text(value) for value in values], TEXT)
    return _plain_column(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)


def _from_columns(name: str, form: str, labels: list[str], values: Iterable[Any]) -> Table:
    columns = [arrow_column(each) for each in values]

    def batches(rows: int) -> Iterator[list[pa.Array]]:
        for start in range(0, len(columns[0]) if columns else 0, rows):
            yield [column[start : start + rows] for column in columns]

    table = TypedTable(name, form, labels, batches)
    table.first_number = 0
    return table


def _frame_table(frame: pd.DataFrame) -> Table:
    index, width = frame.index, frame.shape[1]
    if isinstance(frame.columns, pd.MultiIndex) and frame.columns.droplevel(-1).nunique() > 1:
        raise OsdlError("The DataFrame has several levels of columns. Keep only the level of the items.")
    labels = [id_text(label) for label in frame.columns.get_level_values(-1)]
    pivoted = frame.columns.names[-1] is not None and index.name is not None
    levels = [level for level, name in enumerate(index.names) if name is None or str(name) not in labels]
    if index.names == [None] and pd.api.types.is_integer_dtype(index):
        # Row numbers, unless this is a wide table whose users they are.
        unnamed_long = width <= 4 and list(frame.columns) == list(range(width))
        levels = [] if unnamed_long or index.equals(pd.RangeIndex(len(index))) else levels
    values = [index.get_level_values(level) for level in levels] + [column for _, column in frame.items()]
    table = _from_columns("the DataFrame", "DataFrame", [cell_text(index.names[x]) for x in levels] + labels, values)
    table.is_matrix, table.has_ids = pivoted, True if levels else None
    return table


def _array_table(array: np.ndarray, options: ReadOptions) -> Table:
    if array.dtype.names or (array.ndim == 2 and array.dtype.kind not in "fiub"):
        return _frame_table(pd.DataFrame(array))
    if array.ndim != 2:
        raise OsdlError(f"An array of ratings is users × items, but this one has the shape {array.shape}.")
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    long = options.layout == "long" or (options.user_column and options.item_column)
    triples = array.shape[1] in (3, 4) and len(array) > 4 and (array[:, :2] % 1 == 0).all()
    if triples and not long and not options.layout and not np.isnan(array).any():
        raise OsdlError(
            "The array's rows may be users, or may each be a user, an item and a rating. "
            "Pass layout='wide' or layout='long'."
        )
    table = _from_columns("the array", "array", [str(place) for place in range(array.shape[1])], array.T)
    table.is_matrix, table.has_ids = not long, False
    return table


def as_arrow(source: Any) -> Any:
    """A Polars frame, or anything else that speaks Arrow, as an Arrow table. Other sources stay as they are."""
    if isinstance(source, pd.DataFrame | pd.Series | pa.Table):
        return source
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a LazyFrame, told without importing Polars
        source = source.collect()
    if hasattr(source, "collect_schema"):  # Arrow has no integers of 128 bits
        source = source.cast({name: str for name, kind in source.schema.items() if str(kind).endswith("Int128")})
    if hasattr(source, "to_table") and hasattr(source, "scanner"):  # an Arrow data set
        return source.to_table()
    if not hasattr(source, "__arrow_c_stream__") and not isinstance(source, pa.RecordBatch):
        return source
    try:
        return pa.table(source)
    except (pa.ArrowException, TypeError) as error:
        raise OsdlError(f"The {type(source).__name__} is not a table of ratings: {error}.") from None


def memory_table(source: Any, options: ReadOptions) -> Table:
    """A table of something in memory."""
    source = as_arrow(source)
    if isinstance(source, pd.Series):
        source = source.to_frame("rating")
    if isinstance(source, dict | list | tuple):
        try:
            source = pd.DataFrame(source, dtype=object)
        except (ValueError, TypeError) as error:
            raise OsdlError(f"The {type(source).__name__} is not a table of ratings: {error}.") from None
    if isinstance(source, pd.DataFrame):
        return _frame_table(source)
    if isinstance(source, np.ndarray):
        return _array_table(source, options)
    if hasattr(source, "tocoo") and source.ndim == 2:
        entries = source.tocoo()  # every stored entry is a rating, a stored 0 too
        columns = [entries.row, entries.col, entries.data]
        return _from_columns("the sparse matrix", "sparse matrix", ["user", "item", "rating"], columns)
    if isinstance(source, pa.Table):
        return arrow_table("the table", "Arrow table", source.schema, source.combine_chunks().to_batches)
    raise OsdlError(
        f"Ratings cannot be read from a {type(source).__name__}. Give a path, a list of paths, a pandas or "
        "Polars frame, an Arrow table, a SciPy sparse matrix or a NumPy array."
    )
