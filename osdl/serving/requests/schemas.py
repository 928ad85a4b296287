"""The JSON schema of a request or a reply, from its Python type."""

from functools import cache
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

Schema = dict[str, Any]


class _Generator(GenerateJsonSchema):
    """Leaves out the titles that Pydantic makes of names, and the null that stands for a missing field."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> Schema:
        inner = schema["schema"]
        return self.generate_inner(inner["schema"] if inner["type"] == "nullable" else inner)

    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value


@cache
def schema_of(annotation: Any) -> Schema:
    """A type's schema with its references inlined, so that each route's can be read alone."""
    schema = TypeAdapter(annotation).json_schema(schema_generator=_Generator)
    definitions = schema.pop("$defs", {})

    def inlined(part: Any) -> Any:
        if isinstance(part, list):
            return list(map(inlined, part))
        if not isinstance(part, dict):
            return part
        if "$ref" in part:
            part = definitions[part["$ref"].rpartition("/")[2]] | part
        return {key: inlined(each) for key, each in part.items() if key != "$ref"}

    return inlined(schema)
