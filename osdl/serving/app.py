"""The ASGI app: what happens to every request before and after its route's own function."""

import asyncio
import hashlib
import hmac
import logging
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

from starlette import routing
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.types import Receive, Scope, Send
from typing_extensions import TypedDict

from osdl.core.checks import collected_warnings, warn
from osdl.core.errors import OsdlError
from osdl.core.version import __version__
from osdl.model.estimator import OSDL
from osdl.serving import metrics
from osdl.serving.addresses import LOOPBACK, bearer_token
from osdl.serving.limits import UPLOAD_SECONDS, Limits
from osdl.serving.requests.batching import Batcher
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.payloads import query_of
from osdl.serving.requests.replies import FEW_ROWS, VERSION_HEADER, RefusalError, error_reply, json_reply, row_count
from osdl.serving.routes import audience, invocations, lists, pages, predictions
from osdl.serving.routes.openapi import document_of, page_of
from osdl.serving.served import ServedModel

_log = logging.getLogger(__name__)


class ModelReply(TypedDict):
    source: str
    version: str
    feedback: str
    users: int
    items: int
    osdl: str


class Service:
    """The ASGI app of a worker. Setting `served` changes the version for those that follow."""

    def __init__(self, served: ServedModel, limits: Limits, token: str | None, folder: Path | None = None) -> None:
        self.served, self._limits = served, limits
        # Digests are compared, so that the time taken does not tell even the token's length.
        self._token_digest = token and hashlib.sha256(token.encode(errors="surrogateescape")).digest()
        self._batcher, self._metrics = Batcher(), metrics.Metrics(lambda: self.served, folder)
        self._waiting = 0
        modules = lists, pages, audience, predictions, invocations
        self.routes = (*(route for module in modules for route in module.ROUTES), *self._own_routes())
        self._by_path: dict[str, dict[str, Route]] = {}
        for route in self.routes:
            self._by_path.setdefault(route.path, {})[route.method] = route

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, request = time.perf_counter(), Request(scope, receive)
        path = scope["path"].removeprefix(scope.get("root_path", "")).removesuffix("/")
        try:
            response = await self._response(request, path)
        except ClientDisconnect:
            return
        except RefusalError as refusal:
            response = error_reply(str(refusal), refusal.status, refusal.code)
        except OsdlError as error:
            response = error_reply(str(error), 400)
        except Exception:
            _log.exception("%s %s could not be answered.", request.method, path)
            response = error_reply("The server failed to answer. The cause is in its log.", 500)
        label = path if path in self._by_path else "other"
        self._metrics.record(label, response.status_code, time.perf_counter() - began)
        await response(scope, receive, send)

    async def _response(self, request: Request, path: str) -> Response:
        methods = self._by_path.get(path, {})
        route = methods.get("GET" if request.method == "HEAD" else request.method)
        if not ((route and route.is_open) or self._is_authorised(request)):
            raise RefusalError("Send the server's token in the header `Authorization: Bearer TOKEN`.", 401)
        if not methods:
            raise RefusalError("There is no such route. /docs describes those that there are.", 404)
        if not route:
            response = error_reply(f"{path} takes only {' and '.join(methods)}.", 405)
            response.headers["Allow"] = ", ".join(methods)
            return response
        if not route.asks_model:
            return await self._answer(route, Call(self.served, self._limits, self._batcher, {}, b"", ""), request)
        if self._waiting >= self._limits.max_waiting:
            raise RefusalError(f"{self._waiting:,} requests are waiting already. Try again shortly.", 503)
        self._waiting += 1
        try:
            query, content_type = query_of(request.scope["query_string"]), request.headers.get("content-type", "")
            body = await self._body(request) if route.method == "POST" else b""
            call = Call(self.served, self._limits, self._batcher, query, body, content_type)
            response = await self._answer(route, call, request)
        finally:
            self._waiting -= 1
        response.headers.append(VERSION_HEADER, call.served.version)
        return response

    async def _answer(self, route: Route, call: Call, request: Request) -> Response:
        with collected_warnings() as warnings:
            if route.asks_model and route.method == "GET" and _has_body(request):
                warn("The body of a GET was ignored. Put its fields in the address, or use POST.")
            content = await route.answer(call)
        if isinstance(content, Response):
            return content
        if row_count(content) <= FEW_ROWS:
            return json_reply(content, warnings)
        return await self._batcher.in_thread(json_reply, content, warnings)

    def _is_authorised(self, request: Request) -> bool:
        if not self._token_digest:
            return True
        scheme, _, token = request.headers.get("authorization", "").encode("latin-1").partition(b" ")
        is_same = hmac.compare_digest(hashlib.sha256(token.strip()).digest(), self._token_digest)
        return is_same and scheme.lower() == b"bearer"

    async def _body(self, request: Request) -> bytes:
        """A chunked body does not declare its size, so it is counted as it comes."""
        self._check_size(int(request.headers.get("content-length", 0)))
        chunks, size = [], 0
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                async for chunk in request.stream():
                    self._check_size(size := size + len(chunk))
                    chunks.append(chunk)
        except TimeoutError:
            raise RefusalError(f"The body did not arrive within {UPLOAD_SECONDS} seconds.", 408) from None
        return b"".join(chunks)

    def _check_size(self, size: int) -> None:
        if size > self._limits.body_bytes:
            raise RefusalError(f"The body is over the limit of {self._limits.max_body_mb:g} MB. Send it in parts.", 413)

    def _own_routes(self) -> list[Route]:
        """The routes about the server itself, which answer however many requests are waiting."""

        async def ping(call: Call) -> Response:
            """The health check, whose answer is an empty line."""
            return PlainTextResponse("\n")

        async def model(call: Call) -> ModelReply:
            """Which model answers."""
            served, state = call.served, call.served.state
            return {
                "source": served.source,
                "version": served.version,
                "feedback": state.feedback.kind,
                "users": len(state.users),
                "items": len(state.items),
                "osdl": __version__,
            }

        async def counts(call: Call) -> Response:
            """Prometheus metrics, for all workers together."""
            return Response(self._metrics.text(), media_type=metrics.MEDIA_TYPE)

        async def mlflow_version(call: Call) -> Response:
            """The version of MLflow that is installed, as bare text."""
            return PlainTextResponse(version("mlflow"))

        async def document(call: Call) -> Response:
            """The routes in OpenAPI."""
            return json_reply(document_of(self.routes, self._limits, bool(self._token_digest)))

        async def page(call: Call) -> Response:
            """The routes as a page."""
            return HTMLResponse(page_of(self.routes, self._limits, bool(self._token_digest)))

        get = partial(Route, "GET", asks_model=False)
        return [
            get("/ping", ping, is_open=True, media_type="text/plain"),
            get("/health", ping, is_open=True, media_type="text/plain"),
            get("/model", model),
            get("/metrics", counts, media_type="text/plain"),
            get("/version", mlflow_version, media_type="text/plain"),
            get("/openapi.json", document),
            get("/docs", page, media_type="text/html"),
        ]


def _has_body(request: Request) -> bool:
    return request.headers.get("content-length", "0") != "0" or "transfer-encoding" in request.headers


def scoring_app(model: OSDL) -> Starlette:
    """The routes of `osdl serve` for one model in this process, as an app that any ASGI server can run."""
    service = Service(ServedModel(model, "0", "a model in memory").warmed(), Limits(), bearer_token())
    routes = [routing.Route(each.path, service, methods=[each.method]) for each in service.routes]
    return Starlette(routes=[*routes, routing.Route("/{other:path}", service, include_in_schema=False)])


def serve(model: OSDL, port: int) -> None:
    """Answer requests for the model on loopback, in this process, until it is stopped."""
    import uvicorn

    # httptools would drop the body of a request that offers HTTP/2.
    uvicorn.run(scoring_app(model), host=LOOPBACK, port=port, http="h11", log_level="warning")
