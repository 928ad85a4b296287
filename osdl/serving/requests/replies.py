"""Answers and refusals as JSON."""

import json
from collections.abc import Sequence
from typing import Any, NotRequired

from starlette.responses import Response
from typing_extensions import TypedDict

from osdl.core.errors import OsdlError

VERSION_HEADER, WARNINGS_HEADER = "X-Model-Version", "X-Warnings"
FEW_ROWS = 1000  # which take about a millisecond to write
_LONGEST_MESSAGE = 1000
# For each status, MLflow's code for it, and what it means here.
ERRORS = {
    400: (
        "INVALID_PARAMETER_VALUE",
        "The request cannot be answered as it is, or a list or rule is too long.",
    ),
    401: ("UNAUTHENTICATED", "The server has a token, and the request lacks it."),
    404: ("NOT_FOUND", "There is no such route, or the model has no such item."),
    405: ("BAD_REQUEST", "The route does not take this method."),
    408: ("DEADLINE_EXCEEDED", "The body took too long to arrive."),
    413: ("RESOURCE_EXHAUSTED", "The body is too large, or unpacks to too much."),
    415: ("BAD_REQUEST", "The body's content type is not one that the route reads."),
    500: ("INTERNAL_ERROR", "The fault is the server's, and is in its log."),
    503: ("TEMPORARILY_UNAVAILABLE", "Too many requests are waiting. Try again shortly."),
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Reply(TypedDict):
    """What every answer of the model may have."""

    warnings: NotRequired[list[str]]


class ErrorReply(TypedDict):
    error_code: str
    message: str


class RefusalError(OsdlError):
    """A client's fault with a status or a code of its own. Any other `OsdlError` is a 400."""

    def __init__(self, message: str, status: int = 400, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code = status, code


def unreadable(message: str) -> RefusalError:
    return RefusalError(message, code="BAD_REQUEST")


def row_count(content: Any) -> int:
    """The total length of the lists in a reply."""
    parts = content.values() if isinstance(content, dict) else [content]
    return sum(len(each) for each in parts if isinstance(each, list))


def _json_text(content: Any) -> str:
    """What `json.dumps` gives. That holds the GIL until it is done, so a long list is written in slices."""
    if row_count(content) <= FEW_ROWS:
        return json.dumps(content, allow_nan=False)
    if isinstance(content, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {_json_text(each)}" for key, each in content.items()) + "}"
    slices = (content[first : first + FEW_ROWS] for first in range(0, len(content), FEW_ROWS))
    return "[" + ", ".join(_json_text(each)[1:-1] for each in slices) + "]"


def _shortened(message: str) -> str:
    half = _LONGEST_MESSAGE // 2
    return message if len(message) <= _LONGEST_MESSAGE else f"{message[:half]} … {message[-half:]}"


def json_reply(content: Any, warnings: Sequence[str] = ()) -> Response:
    """Any warnings go under the key `warnings`, or in a header if the reply is a bare list."""
    messages, headers = list(map(_shortened, warnings)), None
    if messages and isinstance(content, dict):
        content = content | {"warnings": messages}
    elif messages:
        headers = {WARNINGS_HEADER: json.dumps([each[:200] for each in messages[:3]])}  # proxies refuse long headers
    return Response(_json_text(content), headers=headers, media_type="application/json")


def error_reply(message: str, status: int, code: str | None = None) -> Response:
    content = json.dumps(ErrorReply(error_code=code or ERRORS[status][0], message=_shortened(message)))
    return Response(content, status, _HEADERS.get(status), "application/json")
