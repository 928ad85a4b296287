"""Answers and refusals as JSON."""

import json
from typing import Any

from starlette.responses import Response
from typing_extensions import TypedDict

from osdl.core.errors import OsdlError

VERSION_HEADER = "X-Model-Version"
_LONGEST_MESSAGE = 1000
# For each status, MLflow's code for it, and what it means here.
ERRORS = {
    400: ("INVALID_PARAMETER_VALUE", "The request cannot be answered as it is, or asks for too long a list."),
    401: ("UNAUTHENTICATED", "The server has a token, and the request lacks it."),
    404: ("NOT_FOUND", "There is no such route, or the model has no such item."),
    405: ("BAD_REQUEST", "The route does not take this method."),
    408: ("DEADLINE_EXCEEDED", "The body took too long to arrive."),
    413: ("RESOURCE_EXHAUSTED", "The body is too large."),
    415: ("BAD_REQUEST", "The body's content type is not one that the route reads."),
    500: ("INTERNAL_ERROR", "The fault is the server's, and is in its log."),
    503: ("TEMPORARILY_UNAVAILABLE", "Too many requests are waiting. Try again shortly."),
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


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
    """Of the lists in a reply."""
    parts = content.values() if isinstance(content, dict) else [content]
    return sum(len(each) for each in parts if isinstance(each, list))


def json_reply(content: Any) -> Response:
    return Response(json.dumps(content, allow_nan=False), media_type="application/json")


def error_reply(message: str, status: int, code: str | None = None) -> Response:
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]} … {message[-_LONGEST_MESSAGE // 2 :]}"
    content = json.dumps(ErrorReply(error_code=code or ERRORS[status][0], message=message))
    return Response(content, status, _HEADERS.get(status), "application/json")
