"""Files that ship in the package, served as they are."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from starlette.responses import Response

from entityrt.entities.model.records import digest
from entityrt.server.errors import HttpError
from entityrt.server.requests import Request

# Not from `mimetypes`, which on Windows takes the registry's word that a script is plain text.
_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Assets:
    def __init__(self, folder: Path, headers: Mapping[str, str] | None = None) -> None:
        self._folder = folder
        self._headers = headers or {}

    @cached_property
    def _files(self) -> dict[str, Path]:
        """A request only picks from this list, so no spelling of a name leads out of the folder."""
        found = (path for path in self._folder.rglob("*") if path.suffix in _TYPES)
        return {path.relative_to(self._folder).as_posix(): path for path in found}

    def response(self, request: Request, name: str, status: int = 200) -> Response:
        if name not in self._files:
            raise HttpError(404, f"No file {name!r:.200} is served here.")
        text = self._files[name].read_text(encoding="utf-8")
        headers = {**self._headers, "etag": f'"{digest(text)}"', "cache-control": "no-cache"}
        if status == 200 and request.fields.get("if-none-match") == headers["etag"]:
            return Response(None, 304, headers)
        return Response(text, status, headers, _TYPES[self._files[name].suffix])
