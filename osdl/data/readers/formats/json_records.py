"""JSON Lines, and a JSON array of the same records. Nested keys become columns such as properties.sku."""

import ast
import json
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.data.readers import limits
from osdl.data.readers.cells.names import key
from osdl.data.readers.formats.delimited import TextFile
from osdl.data.readers.table import BLOCK_CELLS, TEXT, Block, EmptyTableError, Row, Table, head_length, shown


class _Number(str):
    """A JSON number as it was written, so that a long id keeps its digits."""


_DECODER = json.JSONDecoder(parse_int=str, parse_float=_Number, parse_constant=str)
_MOST_NESTED_KEYS = 500
_DEEPEST = 8
_MONGO_TYPES = ("$oid", "$date", "$numberLong", "$numberInt", "$numberDouble")  # which wrap one plain value


def _text(value: Any) -> str:
    if type(value) is str:
        return value
    if isinstance(value, _Number):
        return value.removesuffix(".0") if abs(float(value)) <= 2**53 else value  # a rounded id must show
    return "" if value is None else json.dumps(value)


def _leaves(path: tuple[Any, ...], value: Any) -> Iterator[tuple[Any, Any]]:
    while isinstance(value, dict) and len(value) == 1 and next(iter(value)) in _MONGO_TYPES:
        (value,) = value.values()
    if isinstance(value, dict) and len(path) < _DEEPEST:
        for name, inner in value.items():
            yield from _leaves((*path, name), inner)
    else:
        yield path if path[1:] else path[0], value


def _label(name: Any) -> str:
    return ".".join(map(str, name)) if isinstance(name, tuple) else str(name)


class JsonTable(Table):
    typed = True

    def __init__(self, file: TextFile, first_line: int, is_array: bool, is_python: bool = False) -> None:
        self.name = file.name
        self._file = file
        self._first_line = first_line
        self._is_python = is_python  # printed dictionaries, with single quotes
        self._array = self._load_array() if is_array else None
        self.form, self.unit = ("JSON", "record") if is_array else ("JSON Lines", "line")
        if is_python:
            self.form = "Python dictionaries"
        self._check_not_one_object()
        self._lookups: set[Any] = set()  # objects whose keys are data, such as ids, and so make no columns
        spellings = self._keys()
        sizes = Counter(name[0] for name in spellings if isinstance(name, tuple))
        self._lookups = {name for name, size in sizes.items() if size > _MOST_NESTED_KEYS}
        spellings = self._keys() if self._lookups else spellings
        if not spellings:
            raise EmptyTableError(self.name)
        most = head_length(self.name, len(spellings))
        places: dict[Any, int] = {}
        self._columns = {
            name: places.setdefault(key(name) if str(name).isidentifier() else name, len(places)) for name in spellings
        }
        if not all(isinstance(name, int) for name in spellings):
            firsts = {column: _label(name) for name, column in reversed(self._columns.items())}
            self.labels = [firsts[column] for column in range(len(places))]
        self.nested = frozenset(column for name, column in self._columns.items() if isinstance(name, tuple))
        self.head = [Row(line, cells) for line, cells in islice(self._rows(len(places)), most)]

    def _keys(self) -> dict[Any, Any]:
        """The keys of all records, in order. One may first appear on any line, and with other capitals."""
        keys: dict[Any, Any] = {}
        for _, record in self._flat_records():
            keys.update(record)
        return keys

    def _check_not_one_object(self) -> None:
        """Refuse a whole table that is saved as one object of objects or of lists."""
        if len(records := list(islice(self._records(), 2))) == 1:
            kinds = list(map(type, records[0][1].values()))
            plain = len(kinds) - kinds.count(dict) - kinds.count(list)
            if (list in kinds and plain < 3) or (dict in kinds and not plain):
                raise self._not_records(self._first_line)

    def _not_records(self, line: int) -> OsdlError:
        return self.fault(
            line,
            "the file is one nested JSON object, and not a record for each rating. Save it as records such as "
            '{"user": "a", "item": "b", "rating": 4}, in an array or one on each line. '
            "In pandas, that is to_json(path, orient='records').",
        )

    def notes(self) -> list[str]:
        python = f"{self.name} is not JSON but Python dictionaries, with single quotes, and was read as such."
        lookups = [
            f"{self.name}: the nested object '{shown(name)}' has over {_MOST_NESTED_KEYS} different keys, so it stays "
            "one column of text. To use some of them, flatten the file first."
            for name in sorted(self._lookups, key=str)
        ]
        return self._file.notes() + [python] * self._is_python + lookups

    def _load_array(self) -> list[Any]:
        pieces, size = [], 0
        for text in self._file.chunks(self._first_line):
            pieces.append(text)
            if (size := size + len(text)) > limits.JSON_ARRAY_LENGTH:
                raise OsdlError(f"{self.name} is too large for one JSON array. Save it as JSON Lines.")
        return self._decode("".join(pieces), self._first_line)

    def _decode(self, text: str, line: int) -> Any:
        try:
            return _DECODER.decode(self._as_json(text, line) if self._is_python else text)
        except (json.JSONDecodeError, RecursionError) as error:
            if text.strip() == "{":
                raise self._not_records(line) from None
            raise self.fault(
                line + getattr(error, "lineno", 1) - 1,
                f"this is not valid JSON ({getattr(error, 'msg', 'nested too deeply')}). Each line should be "
                'one whole record, such as {"user": "a", "item": "b", "rating": 4}.',
            ) from None

    def _as_json(self, text: str, line: int) -> str:
        try:
            return json.dumps(ast.literal_eval(text.strip()))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            message = "this is not a Python dictionary of plain values. Write each record with json.dumps."
            raise self.fault(line, message) from None

    def _values(self) -> Iterator[tuple[int, Any]]:
        if self._array is not None:
            yield from enumerate(self._array, 1)
            return
        line = self._first_line
        for text in self._file.chunks(line):
            for record in text[:-1].split("\n"):
                if record.strip():
                    yield line, self._decode(record, line)
                line += 1

    def _records(self) -> Iterator[tuple[int, dict[Any, Any]]]:
        for line, value in self._values():
            if isinstance(value, str) and self._array is not None:  # of a list of ids
                value = [value]
            if not isinstance(value, dict | list):
                raise self.fault(line, "this is not a record. Write an object with user, item and rating.")
            yield line, value if isinstance(value, dict) else dict(enumerate(value))

    def _flat_records(self) -> Iterator[tuple[int, dict[Any, Any]]]:
        """The records, with each value of a nested object under its path of keys, as a tuple."""
        for line, record in self._records():
            if dict in map(type, record.values()):
                flat: dict[Any, Any] = {}
                for name, value in record.items():
                    flat.update([(name, value)] if name in self._lookups else _leaves((name,), value))
                record = flat
            yield line, record

    def _rows(self, width: int) -> Iterator[tuple[int, list[str]]]:
        for line, record in self._flat_records():
            cells = [""] * width
            for name, value in record.items():
                if cells[column := self._columns[name]]:
                    raise self.fault(line, f"two keys differ only as '{name}' is spelt. Rename one of them.")
                cells[column] = _text(value)
            yield line, cells

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        rows = (row for row in self._rows(width) if row[0] >= first_line)
        while some := list(islice(rows, max(1, BLOCK_CELLS // width))):
            try:
                columns = [pa.array(each, TEXT) for each in zip(*(cells for _, cells in some), strict=True)]
            except UnicodeEncodeError as error:
                line = next(line for line, cells in some if error.object in cells)
                raise self.fault(line, "a \\u escape is half of a character. Correct it.") from None
            yield Block(columns, np.array([line for line, _ in some]))
