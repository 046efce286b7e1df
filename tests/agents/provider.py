"""A model provider on loopback, which debates, and fails when it is told to."""

import json
import re
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

from entityrt.agents import ToolCall
from tests.agents import wire_formats

MODELS = ["openai:gpt-4o", "openai-chat:gpt-4o", "anthropic:claude-sonnet-5-5"]
KEY = "made-up-key-0123456789"
RULING = "Both sides argued well, and pro argued better."


@dataclass(frozen=True)
class Status:
    code: int
    retry_after: int | None = None


Fault = Status | str


def reply_to(body: str) -> str | ToolCall:
    """In a debater's turn: read, write, then speak. To anything else, the ruling."""
    briefs = list(re.finditer(r"key=(\S+) side=(\w+) round=(\d+)", body))
    if not briefs:
        return RULING
    (key, side, round), since = briefs[-1].groups(), body[briefs[-1].end() :]
    if "Added to arguments" in since:
        return f"I have made my case, {key}."
    if read := re.search(r'total\\": ?(\d+)', since):
        text = f"Having read {read[1]}, I disagree."
        return ToolCall("write_arguments", {"key": key, "side": side, "round": int(round), "text": text})
    return ToolCall("read_arguments")


class Provider(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.requests: list[str] = []
        self.faults: deque[Fault | None] = deque()
        """What each of the next requests gets in place of a reply."""
        self.closing = threading.Event()

    @property
    def environment(self) -> dict[str, str]:
        url = f"http://127.0.0.1:{self.server_port}"
        keys = {"OPENAI_API_KEY": KEY, "ANTHROPIC_API_KEY": KEY}
        # Reading a file of certificates takes each client longer than its requests do, and none is needed.
        local = {"no_proxy": "127.0.0.1", "SSL_CERT_FILE": "", "SSL_CERT_DIR": str(Path(__file__).parent)}
        return {"OPENAI_BASE_URL": f"{url}/v1", "ANTHROPIC_BASE_URL": url, **keys, **local}

    @contextmanager
    def serving(self) -> Iterator["Provider"]:
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        with self:
            try:
                yield self
            finally:
                self.closing.set()
                self.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Provider

    def do_POST(self) -> None:
        provider = self.server
        provider.requests.append(body := self.rfile.read(int(self.headers["content-length"])).decode())
        stream = wire_formats.BY_PATH[urlsplit(self.path).path.rpartition("/")[2]]
        whole = list(stream(reply_to(body), f"id{len(provider.requests)}"))
        match provider.faults.popleft() if provider.faults else None:
            case Status(code, retry_after):
                # Real providers quote a key back, too.
                key = self.headers["x-api-key"] or self.headers["authorization"].removeprefix("Bearer ")
                error = json.dumps({"type": "error", "error": {"type": "api_error", "message": f"No, {key}."}})
                self._send(code, "application/json", error, **{"Retry-After": retry_after} if retry_after else {})
            case "silence":
                provider.closing.wait()
            case "dropped connection":
                self._send(200, "text/event-stream", "".join(whole[:4]), missing=100)
            case "early end":
                self._send(200, "text/event-stream", "".join(whole[:4]))
            case "no reason":
                self._send(200, "text/event-stream", re.sub('"(stop|end_turn)"', "null", "".join(whole)))
            case "no reason, usage throughout":
                usage = '"usage": {"prompt_tokens": 1, "completion_tokens": 1, "total_tokens": 2}, "choices"'
                self._send(200, "text/event-stream", "".join(whole[:4]).replace('"choices"', usage))
            case "error as the reason":
                self._send(200, "text/event-stream", "".join(whole[:4] + whole[-3:]).replace('"stop"', '"error"'))
            case None:
                self._send(200, "text/event-stream", "".join(whole))

    def _send(self, code: int, type: str, text: str, missing: int = 0, **more: object) -> None:
        self.send_response(code)
        for name, value in {"Content-Type": type, "Content-Length": len(text) + missing, **more}.items():
            self.send_header(name, str(value))
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *details: object) -> None:
        """Keep quiet."""
