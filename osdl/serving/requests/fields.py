"""The Pydantic types of a request's fields. Each is read from JSON or from the query string, and describes itself.

A type's `title` says what it must be, in OpenAPI and in the message that refuses a wrong value.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidateAs,
    ValidationError,
    WithJsonSchema,
    create_model,
)

from osdl.core.errors import OsdlError, suggest
from osdl.core.ids import id_text
from osdl.core.query import OPTIONS, Option
from osdl.serving.requests.payloads import checked_columns
from osdl.serving.requests.schemas import schema_of
from osdl.serving.served import Columns


def _from_texts(convert: Callable[[list[str]], Any]) -> BeforeValidator:
    """In a query string, a field's value is the list of the texts that were given for its name."""
    return BeforeValidator(lambda value, info: convert(value) if info.context["is_text"] else value)


def _id(value: Any) -> str:
    if type(value) not in (str, int, float, bool) or value != value:
        raise ValueError
    text = id_text(value)
    text.encode()  # JSON can spell half of a character, which no column of text can hold
    return text


_FLAGS = {"true": True, "false": False}
_last_text = _from_texts(lambda texts: texts[-1])
_ID_SCHEMA = {"type": ["string", "number"], "title": "an id, as a number or as text"}
InnerId = Annotated[str, PlainValidator(_id), WithJsonSchema(_ID_SCHEMA)]  # in a list or a row
Id = Annotated[InnerId, _last_text]
Ids = Annotated[
    list[InnerId], Field(title="a list of ids", fail_fast=True), _from_texts(lambda texts: list(filter(None, texts)))
]
Text = Annotated[str, Field(title="text"), _last_text]
Flag = Annotated[bool, Field(title="true or false"), _from_texts(lambda texts: _FLAGS.get(texts[-1].lower()))]
Whole = Annotated[int, Field(title="a whole number", gt=-(2**63), lt=2**63), _from_texts(lambda texts: int(texts[-1]))]
Number = Annotated[float, Field(title="a number"), _from_texts(lambda texts: float(texts[-1]))]


def _option_type(option: Option) -> Any:
    if not (parse := option.from_texts):
        return {"ids": Ids, "text": Text, "flag": Flag, "whole": Whole, "number": Number}[option.form]
    return Annotated[
        dict | Annotated[list[dict], Field(fail_fast=True)],
        BeforeValidator(lambda value: parse(filter(None, [value])) if isinstance(value, str) else value),
        _from_texts(lambda texts: parse(filter(None, texts))),
        WithJsonSchema({"type": ["object", "array", "string"], "title": "an object, or a list of objects"}),
    ]


def rows_as_columns(row: Any, *, or_item_ids: bool = False) -> ValidateAs:
    """Reads a list of objects, whose keys are those of the TypedDict `row`, and gives it as columns."""

    def columns(given: list[Any]) -> Columns:
        rows = [each if isinstance(each, dict) else {"item": each} for each in given]
        required = [name for name in row.__annotations__ if name in row.__required_keys__]
        names = dict.fromkeys([*required, *(name for each in rows for name in each)])
        _check_names(names, row.__annotations__, "A row")
        cells = {name: [each.get(name) for each in rows] for name in names}
        if any(None in cells[name] for name in required):
            raise ValueError
        return checked_columns(cells)

    element: Any = row | InnerId if or_item_ids else row
    rows: Any = Annotated[list[element], Field(fail_fast=True)]
    return ValidateAs(rows, columns)


def _check_names(names: Iterable[str], known: Iterable[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise OsdlError(f"{what} cannot have {name!r:.60}. {suggest(name[:60], known)}")


class Fields(BaseModel):
    """The fields of one route. A null stands for a field that is left out."""

    model_config = ConfigDict(strict=True, extra="forbid", defer_build=True)

    @classmethod
    @cache
    def names(cls) -> list[str]:
        """A route's own fields come before the list options."""
        return sorted(cls.model_fields, key=OPTIONS.__contains__)

    @classmethod
    def read(cls, given: Mapping[str, Any], *, is_text: bool = False) -> Self:
        """From a JSON object, or with `is_text` from a query string."""
        if cls.model_config["extra"] == "forbid":
            _check_names(given, cls.names(), "The request")
        try:
            return cls.model_validate(given, context={"is_text": is_text})
        except ValidationError as error:
            faults = error.errors()
        name = str(faults[0]["loc"][0])
        for fault in faults:
            if isinstance(cause := fault.get("ctx", {}).get("error"), OsdlError):
                raise cause
        wanted = schema_of(cls)["properties"][name]["title"]
        if given.get(name) is None:
            raise OsdlError(f"The request needs {name}, which is {wanted}.")
        raise OsdlError(f"{name} must be {wanted}, not {given[name][-1] if is_text else given[name]!r:.80}.")

    def given(self, names: Iterable[str] | None = None) -> dict[str, Any]:
        """The fields that the request has, of all or of those named."""
        return {name: value for name in names or vars(self) if (value := getattr(self, name)) is not None}


def fields_of(options: Mapping[str, Option]) -> Any:
    fields: dict[str, Any] = {
        name: (_option_type(each) | None, Field(None, description=each.description)) for name, each in options.items()
    }
    return create_model("ListOptions", __base__=Fields, **fields)


ListOptions: Any = fields_of(OPTIONS)  # the fields of every route that lists items inherit these
