"""What a route is, and what its function is given."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from starlette.responses import Response

from osdl.core.errors import OsdlError
from osdl.serving.requests.batching import Batcher
from osdl.serving.requests.fields import Field, Query, Schema, check_names, json_object, values_of
from osdl.serving.requests.limits import Limits
from osdl.serving.served import ServedModel

Result = TypeVar("Result")
_SMALL_BODY = 4096


@dataclass(frozen=True)
class Call:
    """One request. `served` is the version that was current once its body had arrived, and answers all of it."""

    route: "Route"
    served: ServedModel
    limits: Limits
    batcher: Batcher
    query: Query
    body: bytes
    content_type: str

    async def read(self, reader: Callable[[], Result]) -> Result:
        """Reading a large body in the event loop would hold up every other request."""
        return reader() if len(self.body) <= _SMALL_BODY else await self.batcher.in_thread(reader)

    async def values(self) -> dict[str, Any]:
        """The route's fields: from the address for a GET, and from the body for a POST."""
        is_text, fields = self.route.method == "GET", self.route.fields
        if self.query and not is_text:
            raise OsdlError(f"POST {self.route.path} takes nothing in its address. Put all fields in the JSON body.")

        def read() -> dict[str, Any]:
            given = self.query if is_text else json_object(self.body)
            check_names(given, [field.name for field in fields], "The request")
            return values_of(fields, given, is_text=is_text)

        return await self.read(read)


@dataclass(frozen=True, kw_only=True)
class Route:
    """`answer` is the schema of a reply, and `example` is a query or a body that would be answered.

    `fields` are in the address, unless the method is POST and there are no `bodies`, which are schemas by media type.
    """

    method: str
    path: str
    summary: str
    function: Callable[[Call], Awaitable[Response]]
    answer: Schema
    description: str = ""
    fields: Sequence[Field] = ()
    bodies: dict[str, Schema] | None = None
    example: dict[str, Any] | None = None
    other_statuses: Sequence[int] = ()  # of errors that not every route has
    media_type: str = "application/json"
    asks_model: bool = True
    is_open: bool = False  # to clients without the token


def object_schema(optional: Sequence[str] = (), **properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "required": [x for x in properties if x not in optional]}


def array_schema(items: Schema) -> Schema:
    return {"type": "array", "items": items}


STRING, INTEGER, REAL, BOOLEAN = ({"type": name} for name in ("string", "integer", "number", "boolean"))
