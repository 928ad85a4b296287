"""Parsing a query string or a body. MLflow's protocol is read without MLflow, which takes seconds to import."""

import io
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qs

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError, suggest
from osdl.serving.limits import MOST_ROWS
from osdl.serving.requests.replies import RefusalError, unreadable
from osdl.serving.served import Columns

JSON, CSV, PARQUET = "application/json", "text/csv", "application/vnd.apache.parquet"
FORMS = ("dataframe_records", "dataframe_split", "instances", "inputs")
# With one of these keys, MLflow takes the whole object as the columns and the parameters, and wraps no answer.
_BARE_KEYS = ("messages", "prompt", "input")
_HALF_CHARACTER = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Payload:
    columns: Columns
    params: dict[str, Any] = field(default_factory=dict)
    is_bare: bool = False


def query_of(text: bytes) -> dict[str, list[str]]:
    try:
        return parse_qs(text.decode(), keep_blank_values=True, errors="strict") if text else {}
    except UnicodeError:
        raise unreadable("The address is not in UTF-8. Percent-encode each value's UTF-8 bytes.") from None


def json_object(body: bytes) -> dict[str, Any]:
    try:
        content = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise unreadable(f"The body is not valid JSON in UTF-8: {error}.") from None
    if not isinstance(content, dict):
        raise unreadable("The body must be a JSON object, which starts with {.")
    return content


def checked_columns(columns: Columns) -> Columns:
    """With cells that pandas can hold: single values, in which text is whole and a number of any size is text."""
    for name, cells in columns.items():
        types = set(map(type, cells))
        if not types.isdisjoint((list, dict, tuple, np.ndarray)):
            raise OsdlError(f"The column {name!r} holds a list or a mapping. Give one number or text in each row.")
        if bytes in types:
            cells = [each.decode(errors="surrogateescape") if type(each) is bytes else each for each in cells]
        if types & {str, bytes} and _HALF_CHARACTER.search("".join(each for each in cells if type(each) is str)):
            raise OsdlError(f"The column {name!r} holds text that is not valid Unicode. Send it as UTF-8.")
        if int in types:
            cells = [str(each) if type(each) is int and abs(each) >= 2**63 else each for each in cells]
        columns[name] = cells
    return columns


def media_type_of(content_type: str) -> str:
    media_type, *options = (part.strip() for part in content_type.lower().split(";"))
    if media_type not in (JSON, CSV, PARQUET) or not {"charset=utf-8", 'charset="utf-8"', ""}.issuperset(options):
        raise RefusalError(
            f"The content type cannot be {content_type!r:.80}. Send {JSON}, {CSV} or {PARQUET}, in UTF-8.", 415
        )
    return media_type


def read_payload(body: bytes, media_type: str, names: Collection[str], user_column: str) -> Payload:
    """Of the columns, only those in `names` are kept."""
    if media_type == JSON:
        payload = _read_json(json_object(body), names)
    else:
        frame = _read_csv(body, user_column) if media_type == CSV else _read_parquet(body, names)
        payload = Payload(_of_frame(frame, names))
    _check_rows(max(map(len, payload.columns.values()), default=0))
    checked_columns(payload.columns)
    return payload


def _check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise RefusalError(f"The body has {count:,} rows, and the limit is {MOST_ROWS:,}. Send it in parts.", 413)


def _read_json(content: dict[str, Any], names: Collection[str]) -> Payload:
    forms = [form for form in FORMS if form in content]
    if not forms and any(key in content for key in _BARE_KEYS):
        return Payload(_of_columns(content, names), content, is_bare=True)
    if len(forms) != 1:
        raise unreadable(
            f"The body must have exactly one of the keys {', '.join(FORMS)}. It has {list(content)!r:.200}."
        )
    form, rows, params = forms[0], content[forms[0]], content.get("params")
    if not isinstance(params, dict | None):
        raise OsdlError('params must be an object, such as {"top_n": 5}.')
    if form == "dataframe_split":
        columns = _of_split(rows, names)
    elif isinstance(rows, dict) and form != "dataframe_records":
        columns = _of_columns(rows, names)
    elif isinstance(rows, list) and all(isinstance(row, dict) for row in rows):
        present = set().union(*rows)
        columns = {name: [row.get(name) for row in rows] for name in names if name in present}
    else:
        raise unreadable(f'{form} must be a list of rows, such as [{{"user": 1, "item": 20}}].')
    return Payload(columns, params or {})


def _of_columns(given: dict[str, Any], names: Collection[str]) -> Columns:
    """A single value holds for every row."""
    columns = {name: given[name] for name in names if name in given}
    lengths = {len(cells) for cells in columns.values() if isinstance(cells, list)}
    if len(lengths) > 1:
        raise unreadable(f"The columns {', '.join(columns)} differ in length. Give each a value for every row.")
    if any(isinstance(cells, dict) for cells in columns.values()):  # by the rows' labels, as `to_dict` writes them
        return _of_frame(_frame(data=columns), names)
    count = max(lengths, default=1)
    return {name: cells if isinstance(cells, list) else [cells] * count for name, cells in columns.items()}


def _of_split(split: Any, names: Collection[str]) -> Columns:
    if not (isinstance(split, dict) and "data" in split and split.keys() <= {"columns", "data", "index"}):
        raise unreadable('dataframe_split must be an object such as {"columns": ["user", "item"], "data": [[1, 20]]}.')
    header, rows = split.get("columns"), split["data"]
    is_table = isinstance(header, list) and isinstance(rows, list)
    if not (is_table and all(isinstance(row, list) and len(row) <= len(split["columns"]) for row in rows)):
        return _of_frame(_frame(**split), names)
    indices = _column_indices(split["columns"], names)
    return {name: [row[index] if index < len(row) else None for row in rows] for name, index in indices.items()}


def _frame(**parts: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(**parts, dtype=object)
    except Exception as error:  # pandas has many for a wrong shape
        raise unreadable(f"The rows do not make a table: {str(error).rstrip('.')}.") from None


def _column_indices(header: list[Any], names: Collection[str]) -> dict[str, int]:
    for name in names:
        if header.count(name) > 1:
            raise OsdlError(f"The input has more than one column {name!r}. Drop the others.")
    return {name: header.index(name) for name in names if name in header}


def _of_frame(frame: pd.DataFrame, names: Collection[str]) -> Columns:
    _check_rows(len(frame))
    indices = _column_indices(frame.columns.tolist(), names)
    return {name: frame.iloc[:, index].tolist() for name, index in indices.items()}


def _read_csv(body: bytes, user_column: str) -> pd.DataFrame:
    """Every cell stays text, so that 007 and NA are ids like any other."""
    try:
        rows = pd.read_csv(
            io.BytesIO(body), header=None, dtype=object, keep_default_na=False, na_values=[""], skipinitialspace=True
        )
    except ValueError as error:
        raise OsdlError(f"The body is not CSV in UTF-8: {str(error).strip().rstrip('.')}.") from None
    names = [str(name).strip() for name in rows.iloc[0]]
    if {"user", user_column}.isdisjoint(names):
        raise OsdlError(f"The first line of the CSV must name its columns, with 'user'. {suggest('user', names[:12])}")
    return rows[1:].set_axis(names, axis=1)


def _read_parquet(body: bytes, names: Collection[str]) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(body))
        _check_rows(file.metadata.num_rows)  # a small file can hold very many
        table = file.read([name for name in file.schema_arrow.names if name in names])
        return table.to_pandas(integer_object_nulls=True, ignore_metadata=True)
    except RefusalError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise unreadable(f"The body is not a Parquet file: {str(error).strip().rstrip('.')}.") from None
