"""The ASGI app: finds a request's route, checks its access, and turns errors into responses."""

from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.routing import Router
from starlette.types import ASGIApp, Receive, Scope, Send

from entityrt.clock import Duration, seconds
from entityrt.errors import EntityRTError, InvalidDefinition, StoreError
from entityrt.logs import warn
from entityrt.runtime import Runtime
from entityrt.server import client, entities, monitoring, openapi, queries, questions
from entityrt.server.access import Access, AuthHook
from entityrt.server.buffers import SLICE_BYTES
from entityrt.server.errors import HttpError, error_body, headers_of, status_of
from entityrt.server.flows import routes as flows
from entityrt.server.inspector import pages
from entityrt.server.inspector import routes as inspector
from entityrt.server.proxies import mount_path, route_path
from entityrt.server.requests import AppState, HttpRequest
from entityrt.server.responses import Json, send_in_slices
from entityrt.server.routing import Route, Routes
from entityrt.server.streams import routes as streams
from entityrt.server.streams.transactions import keep_sweeping

_SECURITY_HEADERS = [(b"x-content-type-options", b"nosniff")]

# A page that sends credentials cannot read a header that is exposed only by "*".
_EXPOSED_HEADERS = [
    *("etag", "location", "retry-after"),
    *("stream-next-offset", "stream-cursor", "stream-up-to-date", "stream-closed", "stream-sse-data-encoding"),
    *("stream-ttl", "stream-expires-at"),
    *("producer-epoch", "producer-seq", "producer-expected-seq", "producer-received-seq"),
]


_openapi_routes = Routes("monitoring", "anyone")


@_openapi_routes.on("GET", "/openapi.json", documented=False)
async def describe_routes(request: HttpRequest) -> dict[str, Any]:
    return openapi.document(ROUTES, mount_path(request.scope))


ROUTES: list[Route] = [
    *streams.routes,
    *entities.routes,
    *queries.routes,
    *questions.routes,
    *flows.routes,
    *client.routes,
    *pages.routes,
    *inspector.routes,
    *monitoring.public,
    *monitoring.private,
    *_openapi_routes,
]
"""Every route, in the order in which they are tried."""


def create_app(
    runtime: Runtime,
    *,
    token: str | None = None,
    auth: AuthHook | None = None,
    hosts: Collection[str] | None = None,
    origins: Collection[str] = (),
    tenant_header: str = "x-tenant-id",
    long_poll: Duration = 3.0,
) -> "App":
    """The runtime's HTTP interface, to run under an ASGI server or to mount in another app.

    With no `token` or `auth` hook, it answers only its own machine. `hosts` are the names that it
    answers to beside loopback's; by default none, or with a token or hook, any. Pages from `origins`
    may read and write across origins. A long-poll read waits for `long_poll` at most.
    """
    if not isinstance(runtime, Runtime):
        raise InvalidDefinition(f"`create_app` takes a `Runtime(registry, store)`, not a {type(runtime).__name__}.")
    origins = [origin.rstrip("/") for origin in _as_collection(origins)]
    access = Access(token, auth, None if hosts is None else _as_collection(hosts), origins)
    return App(AppState(runtime, access, tenant_header.lower(), seconds(long_poll, "long_poll")))


def _as_collection(names: Collection[str]) -> Collection[str]:
    return [names] if isinstance(names, str) else names


class App:
    """The ASGI application that `create_app` returns."""

    def __init__(self, shared: AppState) -> None:
        self.runtime = shared.runtime
        self.access = access = shared.access
        self._shared = shared
        self._lifespan_router = Router(lifespan=self.lifespan)
        self._http: ASGIApp = self._serve
        if access.origins:
            self._http = CORSMiddleware(
                self._serve,
                list(access.origins),
                allow_methods=["*"],
                allow_headers=["*"],
                allow_credentials="*" not in access.origins,
                expose_headers=_EXPOSED_HEADERS,
            )

    @asynccontextmanager
    async def lifespan(self, _: object = None) -> AsyncIterator[None]:
        """Runs the runtime, unless it is running. A mounted app gets no lifespan, so give this one to its parent."""
        async with AsyncExitStack() as stack:
            if not self.runtime.is_running:
                await stack.enter_async_context(self.runtime)
            self.runtime.node.start_task(partial(keep_sweeping, self.runtime.node))
            yield

    def end_live_reads(self) -> None:
        """End every long-poll and event stream, which would otherwise keep a server from stopping."""
        self._shared.live_reads.end()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._http if scope["type"] == "http" else self._lifespan_router)(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = await self._respond(HttpRequest(scope, receive, self._shared))
        except ClientDisconnect:
            return
        if len(response.body) > SLICE_BYTES:
            await send_in_slices(response, self._shared.send_buffers, send)
        else:
            await response(scope, receive, send)

    async def _respond(self, request: HttpRequest) -> Response:
        method, path = request.method, route_path(request.scope)
        route, escaped = _route_of(method, path)
        try:
            if route:
                request.identity = await self.access.admit(request, route.audience)
                response = await route.handle(request, escaped)
            else:
                response = _without_route(method, path)
        except EntityRTError as error:
            response = _error_response(error, route)
        response.raw_headers += _SECURITY_HEADERS
        if self.access.token and request.scope["query_string"]:
            self.access.sign_in(request, response, request.query_params.get("token"))
        return response


def _route_of(method: str, path: str) -> tuple[Route | None, dict[str, str]]:
    """The first route that matches, and its path parameters, still percent-encoded."""
    for route in ROUTES:
        if route.method == method and (match := route.pattern.fullmatch(path)):
            return route, match.groupdict()
    return None, {}


def _without_route(method: str, path: str) -> Response:
    allowed = ", ".join(sorted({route.method for route in ROUTES if route.pattern.fullmatch(path)}))
    if not allowed:
        raise HttpError(404, f"No route {path:.200}. The routes are listed at /openapi.json.")
    if method != "OPTIONS":
        raise HttpError(405, f"{path:.200} takes {allowed}, not {method}.", {"allow": allowed})
    # This preflight response names no origin, so a browser still refuses: only `origins` lets a page in.
    return Response(None, 204, {"allow": allowed, "access-control-allow-headers": "*"})


def _error_response(error: EntityRTError, route: Route | None) -> Response:
    if route and route.audience != "operators" and isinstance(error, StoreError):
        # The error's message may name a path or a host, which users must not see.
        warn("store failed", route=route.path, error=str(error))
        error = StoreError("The store does not answer. The server's log says why.")
    return Json(error_body(error), status_of(error, route.statuses if route else {}), headers_of(error))
