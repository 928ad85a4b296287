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

from osdl.core.checks import collected_warnings, warn
from osdl.core.errors import OsdlError
from osdl.event_store.database import StoreUnavailableError
from osdl.event_store.records import CONTROL
from osdl.event_store.store import EventStore
from osdl.model.estimator import OSDL
from osdl.serving import metrics
from osdl.serving.addresses import LOOPBACK, bearer_token
from osdl.serving.arms import Arms
from osdl.serving.limits import UPLOAD_SECONDS, Limits
from osdl.serving.live.shown import ListLog
from osdl.serving.live.writer import Writer
from osdl.serving.requests.batching import Batcher
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.payloads import query_of
from osdl.serving.requests.replies import FEW_ROWS, VERSION_HEADER, RefusalError, error_reply, json_reply, row_count
from osdl.serving.routes import audience, invocations, lists, pages, predictions
from osdl.serving.routes.about import model_route
from osdl.serving.routes.events import StoreRoutes
from osdl.serving.routes.openapi import document_of, page_of
from osdl.serving.routes.visitors import Visitors
from osdl.serving.served import ServedModel

_log = logging.getLogger(__name__)


class Service:
    """The ASGI app of a worker. Setting a model of `arms` changes the version for the requests that follow.

    With a `store`, those models are its followers.
    """

    def __init__(
        self,
        models: ServedModel | Arms,
        limits: Limits,
        token: str | None,
        folder: Path | None = None,
        store: EventStore | None = None,
    ) -> None:
        self.arms, self._limits = models if isinstance(models, Arms) else Arms({CONTROL: models}), limits
        # Digests are compared, so that the time taken does not tell even the token's length.
        self._token_digest = token and hashlib.sha256(token.encode(errors="surrogateescape")).digest()
        self._batcher, self._metrics = Batcher(), metrics.Metrics(self.arms, folder)
        # Writes are counted apart, so that those which wait for a lost database leave room for lists.
        self._waiting = {"writes": 0, "requests": 0}
        self.list_log = ListLog(store, self._metrics.count_lists) if store else None
        listing = [*lists.ROUTES, *pages.ROUTES]
        if store or self.arms.share:
            listing = list(map(Visitors(self.arms, self.list_log).extended, listing))
        writing = StoreRoutes(self.arms, Writer(store), self._metrics).routes() if store else []
        others = *audience.ROUTES, *predictions.ROUTES, *invocations.ROUTES
        self.routes = (*listing, *others, *writing, *self._own_routes())
        self._by_path: dict[str, dict[str, Route]] = {}
        for route in self.routes:
            self._by_path.setdefault(route.path, {})[route.method] = route
        self._with_fields = [path for path in self._by_path if path.endswith("}")]

    @property
    def served(self) -> ServedModel:
        return self.arms.served()

    def _matched(self, given: str) -> tuple[str, dict[str, list[str]]]:
        """The path of the route that is meant, and the value of any field in it."""
        for path in self._with_fields:
            start, _, name = path.removesuffix("}").partition("{")
            if given.startswith(start) and given != start:
                return path, {name: [given.removeprefix(start)]}
        return given.removesuffix("/"), {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, request = time.perf_counter(), Request(scope, receive)
        path, in_path = self._matched(scope["path"].removeprefix(scope.get("root_path", "")))
        try:
            response = await self._response(request, path, in_path)
        except ClientDisconnect:
            return
        except RefusalError as refusal:
            response = error_reply(str(refusal), refusal.status, refusal.code)
        except StoreUnavailableError as error:
            response = error_reply(f"{error} Send the same request again later.", 503)
        except OsdlError as error:
            response = error_reply(str(error), 400)
        except Exception:
            _log.exception("%s %s could not be answered.", request.method, path)
            response = error_reply("The server failed to answer. The cause is in its log.", 500)
        label = path if path in self._by_path else "other"
        self._metrics.record(label, response.status_code, time.perf_counter() - began)
        await response(scope, receive, send)

    async def _response(self, request: Request, path: str, in_path: dict[str, list[str]]) -> Response:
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
        kind = "writes" if route.writes else "requests"
        if self._waiting[kind] >= self._limits.max_waiting:
            raise RefusalError(f"{self._waiting[kind]:,} {kind} are waiting already. Try again shortly.", 503)
        self._waiting[kind] += 1
        try:
            query, content_type = query_of(request.scope["query_string"]), request.headers.get("content-type", "")
            body = await self._body(request) if route.method == "POST" else b""
            call = Call(self.served, self._limits, self._batcher, query | in_path, body, content_type)
            return await self._answer(route, call, request)
        finally:
            self._waiting[kind] -= 1

    async def _answer(self, route: Route, call: Call, request: Request) -> Response:
        with collected_warnings() as warnings:
            if route.asks_model and route.method == "GET" and _has_body(request):
                warn("The body of a GET was ignored. Put its fields in the address, or use POST.")
            content = await route.answer(call)
        if isinstance(content, Response):
            return content
        if row_count(content) <= FEW_ROWS:
            response = json_reply(content, warnings)
        else:
            response = await self._batcher.in_thread(json_reply, content, warnings)
        if route.asks_model:  # a challenger's reply names its own version
            own = content.get("version") if isinstance(content, dict) else None
            response.headers.append(VERSION_HEADER, own or call.served.version)
        return response

    def _is_authorised(self, request: Request) -> bool:
        if not self._token_digest:
            return True
        scheme, _, token = request.headers.get("authorization", "").encode("latin-1").partition(b" ")
        is_same = hmac.compare_digest(hashlib.sha256(token.strip()).digest(), self._token_digest)
        return is_same and scheme.lower() == b"bearer"

    async def _body(self, request: Request) -> bytes:
        """The whole body, within the limits. A chunked one does not declare its size, so it is counted as it comes."""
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
            model_route(self.arms),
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
