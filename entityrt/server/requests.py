"""The request that a route receives, and the state that all requests to one app share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import anyio
from starlette.requests import Request
from starlette.types import Message, Receive, Scope

from entityrt.errors import LimitExceeded
from entityrt.limits import MAX_BODY_BYTES
from entityrt.node import LocalNode
from entityrt.runtime import Runtime
from entityrt.server.access import Access, Identity
from entityrt.server.buffers import SendBuffers


class LiveReads:
    """The open long-polls and event streams, which must all end before the server can stop."""

    def __init__(self) -> None:
        self._scopes: set[anyio.CancelScope] = set()
        self._ended = False

    def __len__(self) -> int:
        return len(self._scopes)

    @contextmanager
    def move_on_after(self, seconds: float | None = None) -> Iterator[anyio.CancelScope]:
        """Like `anyio.move_on_after`, but it also moves on when the server begins to stop."""
        with anyio.move_on_after(0 if self._ended else seconds) as scope:
            self._scopes.add(scope)
            try:
                yield scope
            finally:
                self._scopes.remove(scope)

    def end(self) -> None:
        self._ended = True
        for scope in self._scopes:
            scope.cancel()


@dataclass(frozen=True, eq=False)
class AppState:
    """What all requests to one app share."""

    runtime: Runtime
    access: Access
    tenant_header: str
    """The header's name, in lower case."""
    long_poll: float
    live_reads: LiveReads = field(default_factory=LiveReads)
    send_buffers: SendBuffers = field(default_factory=SendBuffers)
    paused_streams: dict[object, Callable[[], None]] = field(default_factory=dict)
    """Event streams that wait for a slow reader, oldest first, each with a function that closes its generator."""


class HttpRequest(Request):
    """Starlette's request, with the runtime, the caller's identity, and a limit on the size of its body."""

    identity: Identity | None = None
    """The caller, as the auth hook recognised them. It is None on a user's route only if there is no hook."""

    def __init__(self, scope: Scope, receive: Receive, shared: AppState) -> None:
        self.fields = {name.decode("latin-1"): value.decode("latin-1") for name, value in reversed(scope["headers"])}
        """The first value of each header, by its name in lower case. It is several times faster than `headers`."""
        super().__init__(scope, _with_size_limit(receive, self.fields.get("content-length", "")))
        self.shared = shared
        self.runtime = shared.runtime

    @property
    def node(self) -> LocalNode:
        return self.runtime.node

    @property
    def tenant_id(self) -> str | None:
        """The tenant that the auth hook named, or if there is no hook, the one in the tenant header."""
        if self.identity:
            return self.identity.tenant_id
        return self.fields.get(self.shared.tenant_header) or None

    @property
    def idempotency_key(self) -> str | None:
        return self.fields.get("idempotency-key") or None


def _with_size_limit(receive: Receive, content_length: str) -> Receive:
    """Wrap `receive` so that it raises at the first part of a body that is declared, or found, to be too large."""
    declared = int(content_length[:20]) if content_length.isdecimal() else 0
    received = 0

    async def receive_within_limit() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if max(declared, received) > MAX_BODY_BYTES:
            raise LimitExceeded(f"The body is too large. The limit is {MAX_BODY_BYTES // 2**20} MiB.")
        return message

    return receive_within_limit
