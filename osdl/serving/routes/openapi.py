"""The routes as an OpenAPI document, and as a page that loads nothing else."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any
from urllib.parse import urlencode

from starlette.responses import Response

from osdl.core.version import __version__
from osdl.serving.limits import MOST_ROWS, Limits
from osdl.serving.requests.calls import Route
from osdl.serving.requests.payloads import JSON
from osdl.serving.requests.replies import ERRORS, VERSION_HEADER, ErrorReply
from osdl.serving.requests.schemas import Schema, schema_of

_STRING = {"type": "string"}
_NO_STORE = "The event store cannot be written to, or too many writes are waiting. Send the same request again."
_STYLE = """
:root { color-scheme: light dark }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.5rem 0 0; font-size: 1.2rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem .8rem .3rem 0; border-bottom: 1px solid #8884 }
pre { background: #8882; padding: .6rem; white-space: pre-wrap; overflow-wrap: anywhere }
"""


def _introduction(limits: Limits) -> str:
    return (
        f"Recommendations and predicted ratings. The header `{VERSION_HEADER}` tells which version of the model "
        f"answered. A body may have {limits.max_body_mb:g} MB, a list {limits.max_list_length:,} items, and a request "
        f"or its answer {MOST_ROWS:,} rows. "
        "Whatever was guessed, dropped or ignored in a request is told in its answer, under `warnings`. "
        f"Each worker takes {limits.max_waiting:,} requests at a time."
    )


def _summary_and_description(route: Route) -> tuple[str, str]:
    summary, _, description = (inspect.getdoc(route.function) or "").partition("\n\n")
    return summary.removesuffix("."), description.replace("\n", " ")


def _reply_schema(route: Route) -> Schema:
    reply = inspect.get_annotations(route.function)["return"]
    return {} if reply is Response else schema_of(reply)


def _fields(model: Any) -> Iterator[tuple[str, Schema, bool]]:
    """Each field's name and schema, and whether it is required."""
    for name in model.names() if model else ():
        yield name, schema_of(model)["properties"][name], model.model_fields[name].is_required()


def _parameter(route: Route, name: str, schema: Schema, is_required: bool) -> dict[str, Any]:
    """In a query string an id is text, and a list or a rule repeats its name."""
    if "array" in schema["type"]:
        written: Schema = {"type": "array", "items": _STRING}
    else:
        written = _STRING if "string" in schema["type"] else {"type": schema["type"]}
    description, place = schema["description"], "path" if f"{{{name}}}" in route.path else "query"
    return {"name": name, "in": place, "required": is_required, "description": description, "schema": written}


def _operation(route: Route, has_token: bool) -> dict[str, Any]:
    summary, description = _summary_and_description(route)
    answer: dict[str, Any] = {"description": summary, "content": {route.media_type: {"schema": _reply_schema(route)}}}
    statuses = [401] * (has_token and not route.is_open)
    if route.asks_model:
        answer["headers"] = {VERSION_HEADER: {"description": "The version that answered.", "schema": _STRING}}
        statuses += [400, 500, 503, *[408, 413] * (route.method == "POST"), *route.other_statuses]
    meanings = {status: meaning for status, (_, meaning) in ERRORS.items()} | ({503: _NO_STORE} if route.writes else {})
    error = {JSON: {"schema": {"$ref": "#/components/schemas/Error"}}}
    operation: dict[str, Any] = {
        "operationId": re.sub(r"\W", "_", route.method.lower() + route.path),
        "summary": summary,
        "description": description,
        "responses": {"200": answer}
        | {str(x): {"description": meanings[x], "content": error} for x in sorted(statuses)},
        "security": [{"token": []}] * (401 in statuses),
    }
    if not route.has_fields_in_body:
        operation["parameters"] = [_parameter(route, *each) for each in _fields(route.fields)]
    if route.method == "POST":
        content = {name: {"schema": schema_of(body)} for name, body in (route.bodies or {JSON: route.fields}).items()}
        content[JSON] |= {"example": route.example or {}}
        operation["requestBody"] = {"required": True, "content": content}
    return operation


def document_of(routes: Sequence[Route], limits: Limits, has_token: bool) -> dict[str, Any]:
    paths: dict[str, Any] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, has_token)
    return {
        "openapi": "3.1.0",
        "info": {"title": "osdl", "version": __version__, "description": _introduction(limits)},
        "paths": paths,
        "components": {
            "schemas": {"Error": schema_of(ErrorReply)},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _prose(text: str) -> str:
    return re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(text))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[f"<th>{each}</th>" for each in header], *([f"<td>{_prose(each)}</td>" for each in row] for row in rows)]
    return f"<table>{''.join('<tr>' + ''.join(line) + '</tr>' for line in lines)}</table>"


def _shape(schema: Schema) -> str:
    if "anyOf" in schema:
        return " or ".join(map(_shape, schema["anyOf"]))
    if "properties" in schema:
        return "{" + ", ".join(f'"{name}": {_shape(each)}' for name, each in schema["properties"].items()) + "}"
    if "items" in schema:
        return f"[{_shape(schema['items'])}, …]"
    return schema["type"] if isinstance(schema["type"], str) else " or ".join(schema["type"])


def _example(route: Route, has_token: bool) -> str:
    curl = 'curl -H "Authorization: Bearer $OSDL_SERVE_TOKEN"' if has_token else "curl"
    curl += " -X DELETE" * (route.method == "DELETE")
    if "{" in route.path:
        return f'{curl} "$SERVER{route.path.format_map(route.example or {})}"'
    if route.method != "POST":
        return f'{curl} "$SERVER{route.path}?{urlencode(route.example or {})}"'
    return f"{curl} \"$SERVER{route.path}\" --json '{json.dumps(route.example)}'"


def _table_of_fields(title: str, model: Any) -> str:
    rows = [(f"`{name}`", each["description"] + " Required." * needed) for name, each, needed in _fields(model)]
    return _table((title, "meaning"), rows) if rows else ""


def _section(route: Route, has_token: bool) -> Iterator[str]:
    text = ". ".join(_summary_and_description(route))
    yield f"<h2><code>{route.method} {route.path}</code></h2><p>{_prose(text)}</p>"
    if route.bodies:
        yield _table_of_fields("in a JSON body", route.bodies[JSON])
    yield _table_of_fields("in the JSON body" if route.has_fields_in_body else "in the address", route.fields)
    if route.example:
        yield f"<pre>{escape(_example(route, has_token))}</pre>"
    if reply := _reply_schema(route):
        yield f"<p>The answer: <code>{escape(_shape(reply))}</code></p>"


def page_of(routes: Sequence[Route], limits: Limits, has_token: bool) -> str:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<link rel="icon" href="data:,"><title>osdl serve</title><style>{_STYLE}</style>',
        f"<h1>osdl serve</h1><p>{_prose(_introduction(limits))}</p>",
        '<p>The same routes are in <a href="openapi.json">openapi.json</a>. In the examples, <code>$SERVER</code> is '
        "this server's address.</p>",
        *(part for route in routes for part in _section(route, has_token)),
        "<h2>Errors</h2><p>An error is JSON with an <code>error_code</code> and a <code>message</code>.</p>",
        _table(("status", "meaning"), ((str(status), meaning) for status, (_, meaning) in ERRORS.items())),
    ]
    return "\n".join(parts)
