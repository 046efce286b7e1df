"""Authentication and authorization: the token, the auth hook, and the checks of Host and Origin."""

import hmac
import inspect
import re
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import ip_address
from typing import Literal

from starlette.requests import Request
from starlette.responses import Response

from entityrt.errors import InvalidDefinition
from entityrt.server.errors import HttpError
from entityrt.server.proxies import client_scheme, forwarded_schemes

Audience = Literal["anyone", "users", "operators"]

_COOKIE = "entityrt_token"
"""Holds the token for a browser, whose pages and event sources cannot set a header."""

_TOKEN = re.compile("[!-~]([ -~]*[!-~])?")
"""A header loses the spaces at its ends, so a token with one could never be sent."""

_READS = frozenset({"GET", "HEAD", "OPTIONS"})
_CHALLENGE = {"www-authenticate": "Bearer"}


@dataclass(frozen=True, slots=True)
class Identity:
    """The caller, as an auth hook recognised them. Only operators reach streams, entities and the inspector."""

    user_id: str
    org_id: str | None = None
    tenant_id: str | None = None
    operator: bool = False


AuthHook = Callable[[Request], Identity | Awaitable[Identity | None] | None]


class Access:
    """One app's access rules. It is "guarded" if it has a token or an auth hook."""

    def __init__(
        self, token: str | None, auth: AuthHook | None, hosts: Collection[str] | None, origins: Collection[str]
    ) -> None:
        self.token = token
        self.origins = origins
        self.is_guarded = token is not None or auth is not None
        self._auth = auth
        self._hosts = {_host_name(host) for host in hosts or ()}
        self._answers_to_any_host = "*" in self._hosts or (hosts is None and self.is_guarded)
        if token is not None and not _TOKEN.fullmatch(token):
            raise InvalidDefinition(
                "A token must be printable ASCII, not empty, with no space at either end. Try `openssl rand -hex 32`."
            )
        if "*" in origins and not self.is_guarded:
            raise InvalidDefinition("The origin '*' would let any web page in. Name the origins, or set a token.")

    async def admit(self, request: Request, audience: Audience) -> Identity | None:
        """Raise if the request may not use a route for this audience. Return the hook's answer, if it was called."""
        if audience == "anyone":
            # A load balancer asks a guarded server for its health by an address that nobody has listed.
            if not self.is_guarded:
                self._check_host_and_origin(request)
            return None
        self._check_host_and_origin(request)
        if not self.is_guarded:
            _require_local(request)
            return None
        # A user's route acts on behalf of a user. If there is a hook, only the hook may name that user.
        if (audience == "operators" or self._auth is None) and self._has_token(request):
            return None
        if self._auth is None:
            raise HttpError(401, "Send the server's token as `Authorization: Bearer TOKEN`.", _CHALLENGE)
        identity = await _identify(self._auth, request)
        if audience == "operators" and not identity.operator:
            raise HttpError(403, "This route is for operators only.")
        return identity

    def sign_in(self, request: Request, response: Response, offered: str | None) -> bool:
        """Set the sign-in cookie if `offered` is the token, and return whether it was."""
        if self.token is None or not self._is_token(offered):
            return False
        response.set_cookie(_COOKIE, self.token, secure=_uses_tls(request), httponly=True, samesite="strict")
        return True

    def sign_out(self, request: Request, response: Response) -> None:
        response.delete_cookie(_COOKIE, secure=_uses_tls(request), httponly=True, samesite="strict")

    def is_signed_in(self, request: Request) -> bool:
        return self._is_token(request.cookies.get(_COOKIE))

    def _is_token(self, offered: str | None) -> bool:
        if self.token is None or offered is None:
            return False
        return hmac.compare_digest(offered.encode(errors="replace"), self.token.encode())

    def _has_token(self, request: Request) -> bool:
        scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
        return (
            (scheme.lower() == "bearer" and self._is_token(credentials.strip()))
            or self.is_signed_in(request)
            or self._is_token(request.query_params.get("token"))
        )

    def _check_host_and_origin(self, request: Request) -> None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        name = _host_name(host)
        if not (self._answers_to_any_host or name in self._hosts or is_loopback(name)):
            way_out = "Allow it with --allow-host, or the `hosts` of `create_app`."
            raise HttpError(403, f"This server does not answer to the Host {host!r}. {way_out}")
        if origin is None or request.method in _READS or _is_same_origin(request, origin):
            return
        if origin not in self.origins and "*" not in self.origins:
            raise HttpError(403, f"A page from the Origin {origin!r} may not write here. Allow it with --cors-origin.")


def _uses_tls(request: Request) -> bool:
    """Whether anything says that the browser uses HTTPS. When the signs disagree, a Secure cookie is the safe guess."""
    page_scheme = request.headers.get("origin", "").partition("://")[0]
    return "https" in (request.scope.get("scheme"), page_scheme, *forwarded_schemes(request))


def _is_same_origin(request: Request, origin: str) -> bool:
    """Whether a page came from this server. A proxy may hide that a request used HTTPS, so such a page always fits."""
    scheme, _, host = origin.lower().partition("://")
    default_port = ":443" if scheme == "https" else ":80"
    if host.removesuffix(default_port) != request.headers.get("host", "").lower().removesuffix(default_port):
        return False
    return scheme == "https" or client_scheme(request) == "http"


async def _identify(hook: AuthHook, request: Request) -> Identity:
    answer = hook(request)
    identity = await answer if inspect.isawaitable(answer) else answer
    if identity is None:
        raise HttpError(401, "The request carries no credentials that this server accepts.", _CHALLENGE)
    if not isinstance(identity, Identity):
        raise TypeError(f"An auth hook returns an Identity or None, not {type(identity).__name__}.")
    return identity


def _require_local(request: Request) -> None:
    """Refuse other machines. A mounted app cannot choose where it listens, and any client can send any Host."""
    if (client := request.scope.get("client")) and _is_remote(client[0]):
        raise HttpError(403, "With no token or auth hook, this server answers only its own machine.")


@lru_cache(maxsize=256)
def _host_name(host: str) -> str:
    """A Host in lower case, without its port."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return name.lower()


@lru_cache(maxsize=256)
def _is_remote(peer: str) -> bool:
    with suppress(ValueError):  # A test client or a Unix socket has a name in place of an address.
        ip_address(peer)
        return not is_loopback(peer)
    return False


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    try:
        address = ip_address(host)
    except ValueError:
        return host == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
