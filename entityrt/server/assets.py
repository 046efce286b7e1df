"""Static files that ship in the package."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from starlette.responses import Response

from entityrt.entities.model.records import digest
from entityrt.server.errors import HttpError
from entityrt.server.requests import HttpRequest

# Not from `mimetypes`, which reads the Windows registry, where scripts are often listed as plain text.
_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Assets:
    def __init__(self, folder: Path, headers: Mapping[str, str] | None = None) -> None:
        self._folder = folder
        self._headers = headers or {}

    @cached_property
    def _files(self) -> dict[str, Path]:
        """The files by name. A request can only pick from these, which rules out path traversal."""
        found = (path for path in self._folder.rglob("*") if path.suffix in _TYPES)
        return {path.relative_to(self._folder).as_posix(): path for path in found}

    def response(self, request: HttpRequest, name: str, status: int = 200) -> Response:
        if name not in self._files:
            raise HttpError(404, f"No file {name!r:.200} is served here.")
        text = self._files[name].read_text(encoding="utf-8")
        headers = {**self._headers, "etag": f'"{digest(text)}"', "cache-control": "no-cache"}
        if status == 200 and request.fields.get("if-none-match") == headers["etag"]:
            return Response(None, 304, headers)
        return Response(text, status, headers, _TYPES[self._files[name].suffix])
