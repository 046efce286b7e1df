"""The ASGI app: finds a request's route, checks its access, and turns errors into responses."""

from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.routing import Router
from starlette.types import ASGIApp, Receive, Scope, Send

from entityrt.clock import Duration, seconds
from entityrt.errors import EntityRTError, InvalidDefinition, RuntimeClosed, StoreError
from entityrt.logs import warn
from entityrt.runtime import Runtime
from entityrt.server.access import Access, AuthHook
from entityrt.server.errors import HttpError, headers_of, refusal, status_of
from entityrt.server.mounting import own_path
from entityrt.server.requests import Request, Site
from entityrt.server.responses import Json
from entityrt.server.routes import ROUTES
from entityrt.server.routing import Route
from entityrt.server.streams.sweeping import keep_sweeping

_ALWAYS = [(b"x-content-type-options", b"nosniff")]

# A page that sends credentials cannot read a header that is exposed only by "*".
_EXPOSED = [
    *("etag", "location", "retry-after"),
    *("stream-next-offset", "stream-cursor", "stream-up-to-date", "stream-closed", "stream-sse-data-encoding"),
    *("stream-ttl", "stream-expires-at"),
    *("producer-epoch", "producer-seq", "producer-expected-seq", "producer-received-seq"),
]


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
    origins = [origin.rstrip("/") for origin in _several(origins)]
    access = Access(token, auth, None if hosts is None else _several(hosts), origins)
    return App(Site(runtime, access, tenant_header.lower(), seconds(long_poll, "long_poll")))


def _several(names: Collection[str]) -> Collection[str]:
    return [names] if isinstance(names, str) else names


class App:
    def __init__(self, site: Site) -> None:
        self.runtime = site.runtime
        self.access = access = site.access
        self._site = site
        self._other = Router(lifespan=self.lifespan)
        self._http: ASGIApp = self._serve
        if access.origins:
            self._http = CORSMiddleware(
                self._serve,
                list(access.origins),
                allow_methods=["*"],
                allow_headers=["*"],
                allow_credentials="*" not in access.origins,
                expose_headers=_EXPOSED,
            )

    @asynccontextmanager
    async def lifespan(self, _: object = None) -> AsyncIterator[None]:
        """Runs the runtime, unless it is running. A mounted app gets no lifespan, so give this one to its parent."""
        async with AsyncExitStack() as stack:
            try:
                services = self.runtime.engine.services
            except RuntimeClosed:
                services = (await stack.enter_async_context(self.runtime)).engine.services
            services.start(partial(keep_sweeping, services))
            yield

    def end_live_reads(self) -> None:
        """End every long-poll and event stream, which would otherwise keep a server from stopping."""
        self._site.waits.end()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._http if scope["type"] == "http" else self._other)(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive, self._site)
        method, path = scope["method"], own_path(scope)
        route, escaped = _route_of(method, path)
        try:
            if route:
                request.identity = await self.access.admit(request, route.audience)
                response = await route.answer(request, escaped)
            else:
                response = _without_route(method, path)
        except EntityRTError as error:
            response = _refuse(error, route)
        except ClientDisconnect:
            return
        response.raw_headers += _ALWAYS
        self.access.remember(request, response)
        await response(scope, receive, send)


def _route_of(method: str, path: str) -> tuple[Route | None, dict[str, str]]:
    """The first that fits, and its parameters as they were sent."""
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
    # It names no origin, so a browser still refuses: only `origins` lets a page in.
    return Response(None, 204, {"allow": allowed, "access-control-allow-headers": "*"})


def _refuse(error: EntityRTError, route: Route | None) -> Response:
    if route and route.audience != "operators" and isinstance(error, StoreError):
        # Its message may name a path or a host.
        warn("store failed", route=route.path, error=str(error))
        error = StoreError("The store does not answer. The server's log says why.")
    return Json(refusal(error), status_of(error, route.statuses if route else {}), headers_of(error))
