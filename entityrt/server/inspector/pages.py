"""The routes that serve the inspector's page, its sign-in page and their static files."""

from pathlib import Path

from starlette.responses import Response

from entityrt.server.assets import Assets
from entityrt.server.errors import HttpError
from entityrt.server.requests import HttpRequest
from entityrt.server.routing import Routes

# The files hold no data, and the sign-in page needs them before there is a token.
routes = Routes("inspector", "anyone")

_POLICY = "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
_STATIC = Assets(
    Path(__file__).with_name("static"), {"content-security-policy": _POLICY, "referrer-policy": "same-origin"}
)


@routes.on("GET", "/", documented=False)
async def page(request: HttpRequest) -> Response:
    access = request.shared.access
    try:
        await access.admit(request, "operators")
    except HttpError as refusal:
        if refusal.status != 401 or access.token is None or "text/html" not in request.fields.get("accept", ""):
            raise
        response = _STATIC.response(request, "sign-in.html", refusal.status)
        response.headers.update(refusal.headers)
        return response
    return _STATIC.response(request, "index.html")


@routes.on("GET", "/inspector/static/{name:path}", documented=False)
async def file(request: HttpRequest, name: str) -> Response:
    return _STATIC.response(request, name)
