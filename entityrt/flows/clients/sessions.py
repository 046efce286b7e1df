"""A caller's handle on one session."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from pydantic import BaseModel

from entityrt.clock import Duration
from entityrt.entities.model.records import InboxItem
from entityrt.errors import UnknownType
from entityrt.flows.addresses import ANONYMOUS, check_id, session_url
from entityrt.flows.blocks.functions import validate
from entityrt.flows.clients import snapshots
from entityrt.flows.clients.listing import SessionInfo
from entityrt.flows.clients.paging import Page, check_limit, offset_in
from entityrt.flows.clients.reading import find_message, inserts_backwards, view_of
from entityrt.flows.clients.requests import Request, output_of
from entityrt.flows.clients.snapshots import Snapshot
from entityrt.flows.errors import InvalidRequest, RequestNotFound, SessionNotFound
from entityrt.flows.records import ITEM, JOURNAL, ONLY, OPEN, Binding, Item, JournalEntry, Metadata, SessionRows
from entityrt.flows.running.handles import MetadataFields
from entityrt.state.schemas import read_only
from entityrt.state.values import codec
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.flows.flow import Flow
    from entityrt.runtime import Runtime

M = TypeVar("M", bound=BaseModel)

_NEVER = datetime.min.replace(tzinfo=UTC)


class Session:
    """From `Flow.session`. Every call raises a `RequestRefused` if the session is another user's or org's."""

    def __init__(
        self, flow: "Flow", runtime: "Runtime", id: str, user_id: str | None, org_id: str | None, tenant_id: str | None
    ) -> None:
        for name, given in {"session_id": id, "user_id": user_id, "org_id": org_id, "tenant_id": tenant_id}.items():
            check_id(given, name)
        self.id = id
        self.url = session_url(flow.kind, id, tenant_id)
        """Of its entity."""
        self._flow = flow
        self._runtime = runtime
        self._user_id, self._org_id, self._tenant_id = user_id, org_id, tenant_id
        self._is_admitted = False

    def __repr__(self) -> str:
        return f"<session {self.url}>"

    # Requests

    async def run(
        self, action: str, input: object = None, *, idempotency_key: str | None = None, timeout: Duration | None = None
    ) -> Any:
        """Run an action, and return its output as JSON values. A block's failure raises `RunFailed`."""
        envelope = await self._envelope(self._flow.action(action).dump_input(input))
        call = self._runtime.call(self.url, envelope, type=action, idempotency_key=idempotency_key, timeout=timeout)
        with self._sending():
            return await output_of(call)

    async def start(self, action: str, input: object = None, *, idempotency_key: str | None = None) -> Request:
        """Return as soon as the request is durable. The same key gives the same request."""
        envelope = await self._envelope(self._flow.action(action).dump_input(input))
        # A message with a key is indexed, which is how its events are found.
        key = self._runtime.engine.services.env.new_id() if idempotency_key is None else idempotency_key
        with self._sending():
            id = await self._runtime.send(self.url, envelope, type=action, idempotency_key=key)
        return Request(self._runtime, self.url, id)

    async def request(self, id: str) -> Request:
        """One that was started earlier. Raises `RequestNotFound`."""
        check_id(id, "request_id")
        view, binding = await self._look()
        sent = await find_message(self._runtime, self.url, view, id)
        claims = InboxItem.load(sent.data or "").payload
        # Until its first request has run, the session is that request's sender's.
        if not binding and self._user_id and (not isinstance(claims, dict) or claims.get("user_id") != self._user_id):
            raise RequestNotFound(f"The session has no request {id!r}.")
        return Request(self._runtime, self.url, id, sent.offset)

    async def open(self, **metadata: Unpack[MetadataFields]) -> SessionInfo:
        """Create the session unless it exists, and set the metadata that is given. It queues like a request."""
        changes = validate(Metadata, metadata, "A session's metadata", InvalidRequest).model_dump(exclude_unset=True)
        with self._sending():
            await output_of(self._runtime.call(self.url, await self._envelope(changes), type=OPEN))
        return await self.info()

    # Reading

    async def info(self) -> SessionInfo:
        """Raises `SessionNotFound`."""
        view, _ = await self._look()
        if info := SessionInfo.of(read_only(SessionRows, self.url, view)):
            return info
        raise SessionNotFound(f"Flow {self._flow.kind!r} has no session {self.id!r}. Create it, or run an action.")

    async def client_data(self) -> dict[str, dict[str, Any]]:
        """What the flow exposes and derives, by scope and name."""
        return (await self.snapshot()).client_data

    async def snapshot(self) -> Snapshot:
        """Client data and resources. Before the session exists, they are as its first request would find them."""
        _, found = await self._look()
        binding = found or Binding(
            id=self.id, user_id=self._user_id or ANONYMOUS, tenant_id=self._tenant_id, birth="", created_at=_NEVER
        )
        binding.org_id = binding.org_id or self._org_id
        return await snapshots.take(self._runtime, self._flow.scopes, self.url, binding)

    async def items(self, *, limit: int = 50, cursor: str | None = None) -> Page[Item]:
        """The latest items that clients may see, oldest first. The cursor leads to earlier ones."""
        return await self._page(ITEM, Item, lambda item: item.client, limit, cursor)

    async def journal(self, *, limit: int = 50, cursor: str | None = None) -> Page[JournalEntry]:
        """Paged like `items`. It is not for clients."""
        return await self._page(JOURNAL, JournalEntry, lambda _: True, limit, cursor)

    async def _page(
        self, type: str, model: type[M], shown: Callable[[M], bool], limit: int, cursor: str | None
    ) -> Page[M]:
        check_limit(limit)
        before = offset_in(cursor)
        view, _ = await self._look()
        found: dict[int, M] = {}
        # One more than the page holds tells whether there is another page.
        async for event in inserts_backwards(self._runtime, self.url, type, view.origin, min(view.offset, before - 1)):
            if shown(row := codec(model).load(event.data or "")):
                found[event.offset] = row
                if len(found) > limit:
                    break
        # Pruning may have taken the events of rows that are still live.
        for key, data in view.rows(type):
            offset = view.inserted_at(type, key)
            if offset < before and offset not in found and shown(row := codec(model).load(data)):
                found[offset] = row
        offsets = sorted(found)[-limit:]
        next_cursor = str(offsets[0]) if len(found) > limit else None
        return Page([found[offset] for offset in offsets], next_cursor)

    async def _look(self) -> tuple[View, Binding | None]:
        view = await view_of(self._runtime, self.url)
        if binding := read_only(SessionRows, self.url, view).session.get(ONLY):
            binding.admit(self._user_id, self._org_id)
            self._is_admitted = bool(binding.org_id or not self._org_id)
        return view, binding

    async def _envelope(self, input: object) -> dict[str, Any]:
        if not self._is_admitted:
            await self._look()
        return {"input": input, "user_id": self._user_id, "org_id": self._org_id}

    @contextmanager
    def _sending(self) -> Iterator[None]:
        # Only the runtime can tell: another process may run a flow that this registry lacks.
        try:
            yield
        except UnknownType:
            raise UnknownType(
                f"The runtime has no flow {self._flow.kind!r}. Call `registry.add(flow)` before making the runtime."
            ) from None
