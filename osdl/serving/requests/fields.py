"""What a request may say. Each field is read from JSON or from the address, and is described in OpenAPI, from here."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs

import numpy as np

from osdl.core.errors import OsdlError, suggest
from osdl.core.ids import id_text
from osdl.core.rule_texts import parsed_at_most, parsed_where
from osdl.serving.requests.replies import unreadable

Schema = dict[str, Any]
Query = Mapping[str, list[str]]
ID_SCHEMA: Schema = {"type": ["string", "number"]}


@dataclass(frozen=True)
class Kind:
    """`of_text` turns a name's values in an address into a JSON value. `of_json` raises ValueError for a wrong one."""

    wanted: str
    schema: Schema
    of_json: Callable[[Any], Any]
    of_text: Callable[[list[str]], Any]
    text_schema: Schema | None = None


@dataclass(frozen=True)
class Field:
    name: str
    kind: Kind
    description: str
    required: bool = False

    def value_of(self, given: Any, *, is_text: bool = False) -> Any:
        try:
            return self.kind.of_json(self.kind.of_text(given) if is_text else given)
        except OsdlError:
            raise
        except (ValueError, OverflowError):
            shown = given[-1] if is_text else given
            raise OsdlError(f"{self.name} must be {self.kind.wanted}, not {shown!r:.80}.") from None


def _one_of(*types: type) -> Callable[[Any], Any]:
    def checked(value: Any) -> Any:
        if type(value) not in types or (type(value) is int and abs(value) >= 2**63):
            raise ValueError
        return value

    return checked


def _id(value: Any) -> str:
    if type(value) not in (str, int, float, bool) or value != value:
        raise ValueError
    text = id_text(value)
    text.encode()  # JSON can spell half of a character, which no column of text can hold
    return text


def _rule(parsed: Callable[[Iterable[str]], Any]) -> Kind:
    def of_json(value: Any) -> Any:
        return parsed(filter(None, [value])) if isinstance(value, str) else _one_of(dict)(value)

    texts = {"type": "array", "items": {"type": "string"}}
    return Kind("an object", {"type": ["object", "string"]}, of_json, lambda each: parsed(filter(None, each)), texts)


def rows_kind(wanted: str, row: Schema, *, lone: str | None = None) -> Kind:
    """A list of objects with the properties of the schema `row`. A plain id stands for the property `lone`."""

    def of_json(value: Any) -> dict[str, list[Any]]:
        rows = [{lone: each} if lone and not isinstance(each, dict) else each for each in _one_of(list)(value)]
        if not all(isinstance(each, dict) and None not in map(each.get, row["required"]) for each in rows):
            raise ValueError
        names = dict.fromkeys([*row["required"], *(name for each in rows for name in each)])
        check_names(names, row["properties"], "A row")
        columns = checked_columns({name: [each.get(name) for each in rows] for name in names})
        return columns | {role: list(map(_id, columns[role])) for role in ("user", "item") if role in columns}

    items = {"anyOf": [row, ID_SCHEMA]} if lone else row
    return Kind(wanted, {"type": "array", "items": items}, of_json, list)


ID = Kind("an id, as a number or as text", ID_SCHEMA, _id, lambda texts: texts[-1], {"type": "string"})
IDS = Kind(
    "a list of ids",
    {"type": "array", "items": ID_SCHEMA},
    lambda value: list(map(_id, _one_of(list)(value))),
    lambda texts: list(filter(None, texts)),
    {"type": "array", "items": {"type": "string"}},
)
WHOLE = Kind("a whole number", {"type": "integer"}, _one_of(int), lambda texts: int(texts[-1]))
NUMBER = Kind("a number", {"type": "number"}, _one_of(int, float), lambda texts: float(texts[-1]))
TEXT = Kind("text", {"type": "string"}, _one_of(str), lambda texts: texts[-1])
FLAG = Kind(
    "true or false",
    {"type": "boolean"},
    _one_of(bool),
    lambda texts: {"true": True, "false": False}.get(texts[-1].lower()),
)

# The arguments of `recommend`, which every route for lists takes.
LIST_OPTIONS = (
    Field("candidates", IDS, "The only items that may be listed. An empty list gives an empty answer."),
    Field("exclude", IDS, "Items that must not be listed."),
    Field("rank_by", TEXT, "`relevance` or `rating`. By default, relevance if the model has a ranker."),
    Field("repeats", FLAG, "Whether a list may hold items that the user has had. By default, as the model was fitted."),
    Field("where", _rule(parsed_where), 'Only items whose facts pass: `{"year": {"min": 1990}}`, or `year>=1990`.'),
    Field("at_most", _rule(parsed_at_most), 'How many items may share a value: `{"brand": 2}`, or `brand=2`.'),
    Field("novelty", NUMBER, "From 0 to 1: how far to favour items that few users have had."),
)


def check_names(names: Iterable[str], known: Iterable[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise OsdlError(f"{what} cannot have {name!r:.60}. {suggest(name[:60], known)}")


def values_of(fields: Sequence[Field], given: Mapping[str, Any], *, is_text: bool = False) -> dict[str, Any]:
    """Of the fields that were given. A null stands for a field that is left out."""
    for field in fields:
        if field.required and given.get(field.name) is None:
            raise OsdlError(f"The request needs {field.name}, which is {field.kind.wanted}.")
    present = (field for field in fields if given.get(field.name) is not None)
    return {field.name: field.value_of(given[field.name], is_text=is_text) for field in present}


def query_of(text: bytes) -> Query:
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


_HALF_CHARACTER = re.compile("[\ud800-\udfff]")


def checked_columns(columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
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
