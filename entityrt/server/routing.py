"""Routes, declared once for both dispatch and the OpenAPI document."""

import re
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, get_origin, get_type_hints
from urllib.parse import unquote

from pydantic import BaseModel
from starlette.responses import Response

from entityrt.errors import InvalidUrl, InvalidValue
from entityrt.server.access import Audience
from entityrt.server.bodies import parse_body, validate
from entityrt.server.errors import Statuses
from entityrt.server.requests import HttpRequest
from entityrt.server.responses import Json
from entityrt.state.values import check_name

Handler = Callable[..., Awaitable[Any]]
H = TypeVar("H", bound=Handler)

PARAMETER = re.compile(r"\{(\w+)(?::(path|url))?\}")


@dataclass(frozen=True)
class Route:
    """One method on one path, with its handler and what the OpenAPI document says of it."""

    method: str
    path: str
    handler: Handler
    audience: Audience
    tag: str
    statuses: Statuses
    status: int = 200
    other_statuses: tuple[int, ...] = ()
    """Other statuses of success."""
    refusals: Mapping[int, str] | None = None
    """The statuses of refusal that a client should tell apart, each with a description."""
    media_type: str | None = "application/json"
    takes: tuple[str, ...] = ()
    """The media types of a body that the handler reads itself."""
    headers: Mapping[str, str] | None = None
    """The request headers that the handler reads, each with a description."""
    documented: bool = True

    @cached_property
    def hints(self) -> dict[str, Any]:
        return get_type_hints(self.handler)

    @cached_property
    def parameters(self) -> dict[str, str]:
        return dict(PARAMETER.findall(self.path))

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        """Matches the path as it was sent, where a slash and %2F still differ."""

        def group(parameter: re.Match[str]) -> str:
            name, kind = parameter.groups()
            return f"(?P<{name}>.+)" if kind else f"(?P<{name}>[^/]+)"

        return re.compile(PARAMETER.sub(group, self.path.replace(".", r"\.")))

    async def handle(self, request: HttpRequest, escaped: Mapping[str, str]) -> Response:
        """Validate the path parameters, the query and the body, and call the handler."""
        arguments: dict[str, object] = {}
        for name, kind in self.parameters.items():
            arguments[name] = _url(escaped[name]) if kind == "url" else _name(escaped[name])
        if model := self.hints.get("query"):
            arguments["query"] = _query(model, request)
        if model := self.hints.get("body"):
            arguments["body"] = await parse_body(model, await request.body())
        result = await self.handler(request, **arguments)
        return result if isinstance(result, Response) else Json(result, self.status)


class Routes:
    """A group of routes for one audience. `statuses` are for errors that only this group meets.

    A handler takes the `HttpRequest`, then the path's parameters by name: `{id}` is one segment, `{id:path}`
    any number, and `{url:url}` an entity's URL. Parameters named `body` and `query` are validated by their
    pydantic models. It returns a `Response`, or a value to send as JSON. Its docstring and annotations
    go into the OpenAPI document.
    """

    def __init__(self, tag: str, audience: Audience, *, prefix: str = "", statuses: Statuses | None = None) -> None:
        self._tag = tag
        self._audience = audience
        self._prefix = prefix
        self._statuses = statuses or {}
        self._routes: list[Route] = []

    def __iter__(self) -> Iterator[Route]:
        return iter(self._routes)

    def on(self, method: str, path: str, **options: Any) -> Callable[[H], H]:
        """Add a route. `options` are the optional fields of `Route`."""

        def add(handler: H) -> H:
            route = Route(method, self._prefix + path, handler, self._audience, self._tag, self._statuses, **options)
            self._routes.append(route)
            return handler

        return add


def _url(text: str) -> str:
    # Generated clients escape a whole parameter, so an entity's URL may come as one segment.
    url = text if "/" in text else _unescaped(text)
    return "/" + url.removeprefix("/")


def _name(text: str) -> str:
    return check_name(_unescaped(text), "A name in the path")


def _unescaped(text: str) -> str:
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError as error:
        raise InvalidUrl(f"The percent escapes in {text!r} are not UTF-8.") from error


def _query(model: type[BaseModel], request: HttpRequest) -> BaseModel:
    given = request.query_params
    lists = {field.alias or name for name, field in model.model_fields.items() if get_origin(field.annotation) is list}
    if repeated := [name for name in given if name not in lists and len(given.getlist(name)) > 1]:
        raise InvalidValue(f"The query gives {repeated[0]!r} more than once.")
    return validate(model, {name: given.getlist(name) if name in lists else given[name] for name in given}, "The query")
