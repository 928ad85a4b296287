"""Parsing a query string or a body. MLflow's protocol is read without MLflow, which takes seconds to import."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any
from urllib.parse import parse_qs

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError, suggest
from osdl.core.ids import examples
from osdl.serving.limits import MOST_ROWS, Limits
from osdl.serving.requests.replies import RefusalError, unreadable
from osdl.serving.requests.sizes import check_length, check_rows, check_size
from osdl.serving.requests.tables import read_csv, read_parquet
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
    # Each takes three bytes of JSON, and twenty times that in memory.
    check_size(body.count(b"[") + body.count(b"{"), 2 * MOST_ROWS, "lists and objects")
    try:
        # The parser holds the GIL except in a hook that is written in Python, and the health check needs its turn.
        content = json.loads(
            body, object_pairs_hook=_object, parse_int=lambda text: int(text), parse_float=lambda text: float(text)
        )
    except (ValueError, RecursionError) as error:
        raise unreadable(f"The body is not valid JSON in UTF-8: {error}.") from None
    if not isinstance(content, dict):
        raise unreadable("The body must be a JSON object, which starts with {.")
    return content


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(content := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        warn(f"An object in the body has the key {key!r:.60} more than once. Only its last value was used.")
    return content


def warn_of_ignored(given: Iterable[Any], known: Collection[str], what: str) -> None:
    """Warn of the names in `given` that are not `known`. `what` is their kind, such as "parameters"."""
    if ignored := list(islice((str(name)[:60] for name in given if not isinstance(name, str) or name not in known), 6)):
        warn(f"These {what} were ignored: {examples(ignored)}. {suggest(ignored[0], known)}")


def checked_columns(columns: Columns) -> Columns:
    """The columns, checked to hold only single values and valid Unicode. Integers beyond 64 bits become text."""
    for name, cells in columns.items():
        types = set(map(type, cells))
        if not types.isdisjoint((list, dict, tuple, np.ndarray)):
            raise OsdlError(f"The column {name!r} holds a list or a mapping. Give one number or text in each row.")
        if bytes in types:
            cells = [each.decode(errors="surrogateescape") if type(each) is bytes else each for each in cells]
        texts = [each for each in cells if type(each) is str] if types & {str, bytes} else []
        check_length(f"The column {name!r}", max(map(len, texts), default=0))
        if any(_HALF_CHARACTER.search(each) for each in texts if not each.isascii()):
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


def read_payload(body: bytes, media_type: str, names: Collection[str], user_column: str, limits: Limits) -> Payload:
    """A body of `/invocations`. Only the columns in `names` are kept, with a warning about the others."""
    if media_type == JSON:
        payload = _read_json(json_object(body), names, limits)
    elif media_type == CSV:
        payload = Payload(_of_frame(read_csv(body, user_column, limits), names))
    else:
        frame, header = read_parquet(body, names, limits)
        warn_of_ignored(header, names, "columns")
        payload = Payload(_of_frame(frame, names))
    checked_columns(payload.columns)
    return payload


def _read_json(content: dict[str, Any], names: Collection[str], limits: Limits) -> Payload:
    forms = [form for form in FORMS if form in content]
    if not forms and any(key in content for key in _BARE_KEYS):
        columns = {name: content[name] for name in names if name in content}
        others = {name: each for name, each in content.items() if name not in columns and name not in _BARE_KEYS}
        return Payload(_of_columns(columns, names, limits), others, is_bare=True)
    if len(forms) != 1:
        raise unreadable(
            f"The body must have exactly one of the keys {', '.join(FORMS)}. It has {list(islice(content, 20))!r:.200}."
        )
    form, rows, params = forms[0], content[forms[0]], content.get("params")
    warn_of_ignored(content, (form, "params"), "keys of the body")
    if not isinstance(params, dict | None):
        raise OsdlError('params must be an object, such as {"top_n": 5}.')
    if form == "dataframe_split":
        columns = _of_split(rows, names, limits)
    elif isinstance(rows, dict) and form != "dataframe_records":
        columns = _of_columns(rows, names, limits)
    elif _are_records(rows):
        columns = _of_records(rows, names)
    else:
        raise unreadable(f'{form} must be a list of rows, such as [{{"user": 1, "item": 20}}].')
    return Payload(columns, params or {})


def _are_records(rows: Any) -> bool:
    return isinstance(rows, list) and all(isinstance(row, dict) for row in rows)


def _of_records(rows: list[dict[str, Any]], names: Collection[str]) -> Columns:
    check_rows(len(rows))
    present = dict.fromkeys(name for row in rows for name in row)
    warn_of_ignored(present, names, "columns")
    return {name: [row.get(name) for row in rows] for name in names if name in present}


def _of_columns(given: dict[str, Any], names: Collection[str], limits: Limits) -> Columns:
    """A column is a list, or an object by the rows' labels as `to_dict` writes it, or one value for every row."""
    warn_of_ignored(given, names, "columns")
    columns = {name: given[name] for name in names if name in given}
    if labelled := [cells for cells in columns.values() if isinstance(cells, dict)]:
        if any(isinstance(cells, list) for cells in columns.values()):
            raise unreadable("The rows do not make a table. Give every column as a list, or every one as an object.")
        labels = dict.fromkeys(label for cells in labelled for label in cells)
        check_rows(len(labels))
        columns |= {name: list(map(cells.get, labels)) for name, cells in columns.items() if isinstance(cells, dict)}
    lengths = {len(cells) for cells in columns.values() if isinstance(cells, list)}
    if len(lengths) > 1:
        raise unreadable(f"The columns {', '.join(columns)} differ in length. Give each a value for every row.")
    check_rows(count := max(lengths, default=1))
    repeated = sum(len(str(cell)) for cell in columns.values() if not isinstance(cell, list))
    check_size(count * repeated, limits.unpacked_bytes, "bytes")
    return {name: cells if isinstance(cells, list) else [cells] * count for name, cells in columns.items()}


def _of_split(split: Any, names: Collection[str], limits: Limits) -> Columns:
    """Not through pandas, which would fill every row up to the longest, and keep the columns that nobody reads."""
    wrong = unreadable('dataframe_split must be an object such as {"columns": ["user", "item"], "data": [[1, 20]]}.')
    if not (isinstance(split, dict) and "data" in split and split.keys() <= {"columns", "data", "index"}):
        raise wrong
    header, rows = split.get("columns"), split["data"]
    if not (isinstance(header, list | None) and isinstance(rows, list | dict)):
        raise wrong
    if isinstance(rows, dict) or (rows and _are_records(rows)):
        names = names if header is None else [name for name in names if name in header]
        return _of_columns(rows, names, limits) if isinstance(rows, dict) else _of_records(rows, names)
    check_rows(len(rows))
    if header and len(header) == 1:
        rows = [row if isinstance(row, list) else [row] for row in rows]
    if header is None or not all(isinstance(row, list) and len(row) <= len(header) for row in rows):
        raise unreadable("The rows do not make a table. Give each as a list, with a value for each name in columns.")
    indices = _column_indices(header, names)
    return {name: [row[index] if index < len(row) else None for row in rows] for name, index in indices.items()}


def _column_indices(header: list[Any], names: Collection[str]) -> dict[str, int]:
    warn_of_ignored(header, names, "columns")
    for name in names:
        if header.count(name) > 1:
            raise OsdlError(f"The input has more than one column {name!r}. Drop the others.")
    return {name: header.index(name) for name in names if name in header}


def _of_frame(frame: pd.DataFrame, names: Collection[str]) -> Columns:
    indices = _column_indices(frame.columns.tolist(), names)
    return {name: frame.iloc[:, index].tolist() for name, index in indices.items()}
