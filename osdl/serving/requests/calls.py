"""A route, and the request that its function is given."""

import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeVar

from osdl.core.errors import OsdlError
from osdl.serving.limits import Limits
from osdl.serving.requests.batching import Batcher
from osdl.serving.requests.fields import Fields
from osdl.serving.requests.payloads import JSON, json_object
from osdl.serving.served import ServedModel

Result = TypeVar("Result")
_SMALL_BODY = 4096


@dataclass(frozen=True)
class Call:
    """One request. `served` is the version that was current once its body had arrived, and answers all of it."""

    served: ServedModel
    limits: Limits
    batcher: Batcher
    query: Mapping[str, list[str]]
    body: bytes
    content_type: str

    async def read(self, reader: Callable[[], Result]) -> Result:
        """Run what reads the request. For a large body that is in a thread, so that other requests need not wait."""
        return reader() if len(self.body) <= _SMALL_BODY else await self.batcher.in_thread(reader)


@dataclass(frozen=True)
class Route:
    """A method and a path, and the function that answers them.

    A path may end in a field's name, as `/users/{user}` does.

    The function takes a `Call` and, if the route has fields, `fields`, which come from the query string of a GET or the
    JSON body of a POST. It returns a TypedDict, or a whole `Response`. Its annotations and docstring make the OpenAPI.
    """

    method: str
    path: str
    function: Callable[..., Awaitable[Any]]
    _: KW_ONLY
    example: dict[str, Any] | None = None  # a query or a body that would be answered
    bodies: dict[str, Any] | None = None  # types by media type, if the function reads the body itself
    other_statuses: Sequence[int] = ()  # of errors that not every route has
    media_type: str = JSON
    asks_model: bool = True
    writes: bool = False  # to the event store
    is_open: bool = False  # to clients without the token

    @cached_property
    def fields(self) -> type[Fields] | None:
        return inspect.get_annotations(self.function).get("fields")

    @property
    def has_fields_in_body(self) -> bool:
        return self.method == "POST" and not self.bodies

    async def answer(self, call: Call) -> Any:
        if not (fields := self.fields):
            return await self.function(call)
        if not self.has_fields_in_body:
            return await self.function(call, fields.read(call.query, is_text=True))
        if call.query:
            raise OsdlError(f"POST {self.path} takes nothing in its address. Put all fields in the JSON body.")
        return await self.function(call, await call.read(lambda: fields.read(json_object(call.body))))
