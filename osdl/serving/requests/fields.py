"""The Pydantic types of a request's fields. Each is read from JSON or from the query string, and describes itself.

A type's `title` says what it must be, in OpenAPI and in the message that refuses a wrong value.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidateAs,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    create_model,
)

from osdl.core.checks import warn
from osdl.core.errors import OsdlError, suggest
from osdl.core.ids import id_text
from osdl.core.query import OPTIONS, Option
from osdl.serving.limits import LONGEST_RULE_TEXT
from osdl.serving.requests.payloads import checked_columns, warn_of_ignored
from osdl.serving.requests.schemas import schema_of
from osdl.serving.requests.sizes import check_length, check_rows, check_rule
from osdl.serving.served import Columns


def _from_texts(convert: Callable[[list[str]], Any]) -> BeforeValidator:
    """In a query string, a field's value is the list of the texts that were given for its name."""
    return BeforeValidator(lambda value, info: convert(value) if info.context["is_text"] else value)


def _from_last_text(convert: Callable[[str], Any]) -> BeforeValidator:
    def converted(value: Any, info: ValidationInfo) -> Any:
        if not info.context["is_text"]:  # type: ignore[index]
            return value
        if len(set(value)) > 1:
            warn(f"The address gives {info.field_name} more than once. Only its last value was used.")
        return convert(value[-1])

    return BeforeValidator(converted)


def _few_enough(value: Any) -> Any:
    check_rows(len(value) if isinstance(value, list) else 0)
    return value


def _id(value: Any) -> str:
    if type(value) not in (str, int, float, bool) or value != value:
        raise ValueError
    text = id_text(value)
    check_length("An id", len(text))
    text.encode()  # JSON can spell half of a character, which no column of text can hold
    return text


_FLAGS = {"true": True, "false": False}
_ID_SCHEMA = {"type": ["string", "number"], "title": "an id, as a number or as text"}
InnerId = Annotated[str, PlainValidator(_id), WithJsonSchema(_ID_SCHEMA)]  # in a list or a row
Id = Annotated[InnerId, _from_last_text(str)]
Ids = Annotated[
    list[InnerId],
    Field(title="a list of ids", fail_fast=True),
    BeforeValidator(_few_enough),
    _from_texts(lambda texts: list(filter(None, texts))),
]
Text = Annotated[str, Field(title="text"), _from_last_text(str)]
Flag = Annotated[bool, Field(title="true or false"), _from_last_text(lambda text: _FLAGS.get(text.lower()))]
Whole = Annotated[int, Field(title="a whole number", gt=-(2**63), lt=2**63), _from_last_text(int)]
Number = Annotated[float, Field(title="a number"), _from_last_text(float)]


def _rule(parse: Callable[[Iterable[str]], Any], value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        check_length(str(info.field_name), len(value), LONGEST_RULE_TEXT)
        value = parse(filter(None, [value]))
    check_rule(str(info.field_name), value)
    return value


def _option_type(option: Option) -> Any:
    if not (parse := option.from_texts):
        return {"ids": Ids, "text": Text, "flag": Flag, "whole": Whole, "number": Number}[option.form]
    return Annotated[
        dict | Annotated[list[dict], Field(fail_fast=True)],
        BeforeValidator(partial(_rule, parse)),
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
    rows: Any = Annotated[list[element], Field(fail_fast=True), BeforeValidator(_few_enough)]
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
        else:
            warn_of_ignored(given, cls.names(), "parameters")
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
