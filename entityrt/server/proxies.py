"""The address that a client uses, which a reverse proxy or a mount point makes different from the app's own."""

import re
from urllib.parse import quote

from starlette.requests import Request
from starlette.types import Scope

_FORWARDED_PROTO = re.compile(r'(?:^|[;,])\s*proto\s*=\s*"?(\w+)')


def forwarded_schemes(request: Request) -> list[str]:
    """The scheme of each hop that proxies report, starting with the client's.

    These headers are believed from any peer. A client that lies in them changes only its own response.
    """
    headers = request.headers
    schemes = _FORWARDED_PROTO.findall(",".join(headers.getlist("forwarded")).lower())
    for name in ("x-forwarded-proto", "x-forwarded-scheme"):
        schemes += ",".join(headers.getlist(name)).lower().replace(",", " ").split()
    if headers.get("x-forwarded-ssl", "").lower() == "on":
        schemes.append("https")
    return schemes


def client_scheme(request: Request) -> str:
    """The scheme in the client's address bar, "https" or "http"."""
    return "https" if "https" in (request.scope.get("scheme"), *forwarded_schemes(request)[:1]) else "http"


def client_url(request: Request, path: str) -> str:
    """The URL at which the request's client reaches one of the routes' paths."""
    return str(request.base_url.replace(scheme=client_scheme(request), path=quote(mount_path(request.scope) + path)))


def mount_path(scope: Scope) -> str:
    """The prefix under which the app is served, with no trailing slash."""
    root: str = scope.get("root_path", "")
    return root.rstrip("/")


def route_path(scope: Scope) -> str:
    """The request's path below the mount point, with its percent escapes intact."""
    raw = scope.get("raw_path")
    path: str = raw.partition(b"?")[0].decode(errors="replace") if raw else quote(scope["path"])
    if root := mount_path(scope):
        # Uvicorn puts back the prefix that a proxy has stripped, but FastAPI's own `root_path` leaves it out.
        behind_proxy = root.removeprefix(scope.get("app_root_path", "").rstrip("/"))
        for prefix in (root, behind_proxy):
            if f"{scope['path']}/".startswith(f"{prefix}/"):
                return "/" + "/".join(path.split("/")[prefix.count("/") + 1 :])
    return path
