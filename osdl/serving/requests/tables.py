"""Bodies in CSV and Parquet. Each is measured before it is unpacked, and refused if it would be too large."""

import csv
import io
from collections.abc import Collection
from typing import Any

import pandas as pd

from osdl.core.errors import OsdlError, suggest
from osdl.serving.limits import MOST_COLUMNS, MOST_ROWS, Limits
from osdl.serving.requests.replies import unreadable
from osdl.serving.requests.sizes import check_rows, check_size


def read_csv(body: bytes, user_column: str, limits: Limits) -> pd.DataFrame:
    """Every cell stays text, so that 007 and NA are ids like any other."""
    try:
        _check_csv_size(body, limits)
        rows = pd.read_csv(
            io.BytesIO(body), header=None, dtype=object, keep_default_na=False, na_values=[""], skipinitialspace=True
        )
    except OsdlError:
        raise
    except (ValueError, csv.Error) as error:
        raise OsdlError(f"The body is not CSV in UTF-8: {str(error).strip().rstrip('.')}.") from None
    names = [str(name).strip() for name in rows.iloc[0]]
    if {"user", user_column}.isdisjoint(names):
        found = [name[:60] for name in names[:12]]
        raise OsdlError(f"The first line of the CSV must name its columns, with 'user'. {suggest('user', found)}")
    return rows[1:].set_axis(names, axis=1)


def _check_csv_size(body: bytes, limits: Limits) -> None:
    """Refuse too many columns, rows or cells. pandas pads short rows, so a small body can make many cells."""
    text = body.decode("utf-8-sig").lstrip()
    width = len(next(csv.reader(io.StringIO(text, newline=""), skipinitialspace=True), ()))
    check_size(width, MOST_COLUMNS, "columns")
    lines = text.count("\n") + text.count("\r") - text.count("\r\n") + (not text.endswith(("\n", "\r")))
    check_rows(lines - 1)
    check_size(width * lines, limits.body_bytes, "cells")


def read_parquet(body: bytes, names: Collection[str], limits: Limits) -> tuple[pd.DataFrame, list[str]]:
    """The columns that are in `names`, and the names of all. The others are never unpacked."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(body))
        check_size(file.metadata.num_columns, MOST_COLUMNS, "columns")
        wanted = [field for field in file.schema_arrow if field.name in names]
        for field in wanted:
            if getattr(field.type, "storage_type", field.type).num_fields:
                raise OsdlError(
                    f"The column {field.name!r} holds a list or a mapping. Give one number or text in each row."
                )
        _check_parquet_size(body, file.metadata, names, limits.unpacked_bytes)
        table = file.read([field.name for field in wanted])
        return table.to_pandas(integer_object_nulls=True, ignore_metadata=True), file.schema_arrow.names
    except OsdlError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise unreadable(f"The body is not a Parquet file: {str(error).strip().rstrip('.')}.") from None


def _check_parquet_size(body: bytes, metadata: Any, names: Collection[str], most: int) -> None:
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_rows(rows := sum(group.num_rows for group in groups))
    columns = {index: column for index, column in enumerate(metadata.schema) if column.path in names}
    if len({column.path for column in columns.values()}) < len(columns):
        raise OsdlError("The input has two columns of the same name. Drop one.")
    chunks = {index: [group.column(index) for group in groups] for index in columns}
    check_size(sum(chunk.total_uncompressed_size for each in chunks.values() for chunk in each), most, "bytes")
    size = 0
    for index, column in columns.items():
        if column.physical_type == "BYTE_ARRAY":
            size += _text_bytes(body, column.path, chunks[index], most)
        else:
            size += rows * max(column.length, 0)  # only a type of fixed length has one
        check_size(size, most, "bytes")


def _text_bytes(body: bytes, name: str, chunks: list[Any], most: int) -> int:
    """The size of a column of texts once each row has its own. A file may store a text, or its start, only once."""
    import pyarrow as pa
    from pyarrow import compute, parquet

    if any(encoding.startswith("DELTA") for chunk in chunks for encoding in chunk.encodings):
        # Arrow cannot read these as a dictionary. No text is longer than its chunk, so this many rows are safe.
        file = parquet.ParquetFile(pa.BufferReader(body))
        rows = max(most // max(chunk.total_uncompressed_size for chunk in chunks), 1)
    else:
        file, rows = parquet.ParquetFile(pa.BufferReader(body), read_dictionary=[name]), MOST_ROWS
    size = 0
    for group in range(len(chunks)):
        for batch in file.iter_batches(rows, [group], [name], use_threads=False):
            texts = batch.column(0)
            if pa.types.is_dictionary(texts.type):
                size += compute.sum(compute.binary_length(texts.dictionary).take(texts.indices), min_count=0).as_py()
            else:
                size += texts.nbytes
            if size > most:
                return size
    return size
