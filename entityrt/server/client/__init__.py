"""The browser client: an npm package in `package/`, which is also served as it is."""

from pathlib import Path

from starlette.responses import Response

from entityrt.server.assets import Assets
from entityrt.server.requests import HttpRequest
from entityrt.server.routing import Routes

PACKAGE = Path(__file__).with_name("package")

routes = Routes("flows", "anyone")

_MODULES = Assets(PACKAGE)


@routes.on("GET", "/client/{name}", documented=False)
async def module(request: HttpRequest, name: str) -> Response:
    return _MODULES.response(request, name)
