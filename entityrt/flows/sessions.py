"""A caller's handle on one session, and the snapshot of the session's state that clients may see."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Protocol, TypeVar, Unpack

from pydantic import BaseModel

from entityrt.clock import Duration
from entityrt.entities.model.decoding import decode
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import InboxItem, OpenRun
from entityrt.entities.model.sources import db
from entityrt.errors import EntityKilled, EntityNotFound, InvalidValue, QuestionClosed, RunFailed, UnknownType
from entityrt.flows.addresses import ANONYMOUS, check_id, session_url
from entityrt.flows.blocks import Action
from entityrt.flows.errors import ClientDataFailed, InvalidInput, InvalidRequest, RequestNotFound, SessionNotFound
from entityrt.flows.functions import validate
from entityrt.flows.handles import MetadataFields, ScopeHandle, request_state
from entityrt.flows.listing import Page, SessionInfo, check_limit, offset_in
from entityrt.flows.records import (
    ITEM,
    JOURNAL,
    ONLY,
    OPEN,
    Item,
    JournalEntry,
    Metadata,
    SessionBinding,
    SessionRows,
    StateRows,
)
from entityrt.flows.requests import Request, UserQuestion, find_message, output_of, user_questions
from entityrt.flows.resources import LEVELS, ResourceHandle, Resources
from entityrt.flows.scopes import MergedScope
from entityrt.flows.shapes import Document, StateShape
from entityrt.flows.state import OpenState
from entityrt.flows.storage import StoredState
from entityrt.flows.views import ClientView
from entityrt.runtime import Runtime
from entityrt.state.large_values import as_checked, is_large, sparing_the_loop
from entityrt.state.schemas import read_only
from entityrt.state.values import codec, plain
from entityrt.state.views import View

Part = tuple[str, str | None]
"""Names a piece of state: a scope's name, and a resource's name or None for the scope's own state."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Everything that a client may see of a session's state, at one moment."""

    session: SessionInfo | None
    """The session, or None if it does not exist yet."""
    event_id: int
    """The snapshot includes the changes of all events up to this id."""
    open_requests: list[str]
    """The ids of the requests that are running or queued, in order."""
    client_data: dict[str, Document] = field(default_factory=dict)
    """Exposed and derived values, by scope and name. "request" is present only if the flow shows some of it."""
    versions: dict[str, int] = field(default_factory=dict)
    """Each scope's version, to compare with the `version` of a `state_change` event."""
    resources: dict[str, dict[str, Document]] = field(default_factory=dict)
    """The resources that have a client view, by scope and name: `state`, `version` and, if shown, `content`."""
    questions: list[UserQuestion] = field(default_factory=list)
    """The open questions that are meant for the session's user, oldest first."""


def _make_snapshot(
    scopes: Mapping[str, MergedScope], url: str, binding: SessionBinding, views: Mapping[str, View]
) -> Snapshot:
    streams = _shared_streams(scopes, binding)
    rows = read_only(SessionRows, url, views[url])
    stored: dict[Part, StoredState] = {("session", None): _stored(rows, scopes["session"].shape)}
    for (level, name), stream in streams.items():
        shape = scopes[level].shape if name is None else scopes[level].resources[name].shape
        stored[level, name] = _stored(read_only(StateRows, stream, views[stream]), shape)
    if _shows(scopes["request"].view):
        stored["request", None] = request_state(rows, scopes["request"].shape, "request")

    snapshot = Snapshot(SessionInfo.of(rows), views[url].offset, _open_requests(views[url]))
    snapshot.client_data.update({level: {} for level in LEVELS})
    for level, scope in scopes.items():
        resources = _add_resources(snapshot, level, scope, stored)
        if (level, None) in stored:
            id = {"user": binding.user_id, "org": binding.org_id}.get(level) or binding.id
            opened = OpenState(stored[level, None])
            handle = ScopeHandle[Any](opened, None, binding.identity(id), resources)
            snapshot.client_data[level] = _show(scope.view, opened, handle)
            snapshot.versions[level] = handle.version
    return snapshot


def _shared_streams(scopes: Mapping[str, MergedScope], binding: SessionBinding) -> dict[Part, str]:
    """The streams of the dbs that hold what clients see, or what their derived values read."""
    streams: dict[Part, str] = {}
    for level in LEVELS:
        for name in _needed(scopes[level]):
            if id := scopes[level].db(binding, name):
                streams[level, name] = db(id, StateRows).stream
    return streams


def _add_resources(snapshot: Snapshot, level: str, scope: MergedScope, stored: Mapping[Part, StoredState]) -> Resources:
    """Add a scope's visible resources to the snapshot. Return all that were read, for derived values to use."""
    handles = {}
    for name, (resource, _, _) in scope.resources.items():
        if (level, name) not in stored:
            continue
        opened = OpenState(stored[level, name])
        handle = handles[name] = ResourceHandle(opened, resource)
        if resource.client:
            shown: Document = {"state": _show(resource.client, opened, handle), "version": handle.version}
            if resource.client.content:
                shown["content"] = handle.content
            snapshot.resources.setdefault(level, {})[name] = shown
    return Resources(level, handles)


def _open_requests(view: View) -> list[str]:
    queued = [id for id, item in InboxItem.all(view).items() if item.kind == "message" and item.type != OPEN]
    return [*OpenRun.all(view), *queued]


def _needed(scope: MergedScope) -> list[str | None]:
    """The names of the resources that a snapshot reads, plus None if it reads the scope's own db."""
    resources = [name for name, merged in scope.resources.items() if merged.resource.client or scope.view.derived]
    return [*resources, None] if scope.name != "session" and _shows(scope.view) else [*resources]


def _shows(view: ClientView) -> bool:
    return bool(view.expose or view.derived)


def _stored(rows: StateRows, shape: StateShape) -> StoredState:
    return StoredState(rows.fields, rows.entries, shape)


def _show(view: ClientView, opened: OpenState, ctx: object) -> Document:
    with _hiding_errors(f"The exposed fields of the {opened.stored.shape.name}"):
        shown = view.exposed(opened.stored)
    for name, derive in view.derived.items():
        with _hiding_errors(what := f"Derived value {name!r} of the {opened.stored.shape.name}"):
            shown[name] = plain(derive(ctx), what)
    return shown


@contextmanager
def _hiding_errors(what: str) -> Iterator[None]:
    """Replace an error by a `ClientDataFailed`, because the error's own text may quote private state."""
    try:
        yield
    except Exception as error:
        raise ClientDataFailed(f"{what} could not be computed ({type(error).__name__}).") from error


M = TypeVar("M", bound=BaseModel)

_NEVER = datetime.min.replace(tzinfo=UTC)


class FlowDefinition(Protocol):
    """The parts of a `Flow` that a session uses."""

    kind: str
    scopes: dict[str, MergedScope]

    def action(self, name: object) -> Action: ...


class Session:
    """A handle on one session, from `Flow.session`.

    Every call raises a `RequestRefused` if the session belongs to another user or org.
    """

    def __init__(
        self,
        flow: FlowDefinition,
        runtime: Runtime,
        id: str,
        user_id: str | None,
        org_id: str | None,
        tenant_id: str | None,
    ) -> None:
        for name, given in {"session_id": id, "user_id": user_id, "org_id": org_id, "tenant_id": tenant_id}.items():
            check_id(given, name)
        self.id = id
        self.url = session_url(flow.kind, id, tenant_id)
        """The URL of the session's entity."""
        self._flow = flow
        self._runtime = runtime
        self._user_id, self._org_id, self._tenant_id = user_id, org_id, tenant_id
        self._admission = asyncio.Lock()

    def __repr__(self) -> str:
        return f"<session {self.url}>"

    # Requests

    async def run(
        self, action: str, input: object = None, *, idempotency_key: str | None = None, timeout: Duration | None = None
    ) -> Any:
        """Run an action, and return its output as JSON values. A block's failure raises `RunFailed`."""
        envelope, _, binding = await self._prepare(action, input)
        call = self._runtime.call(self.url, envelope, type=action, idempotency_key=idempotency_key, timeout=timeout)
        try:
            with self._sending():
                output = await output_of(call)
        except RunFailed:
            await self._read()
            raise
        if idempotency_key is not None and binding is None:
            await self._read()  # Someone else may have created the session under the same key, and own the outcome.
        return output

    async def start(self, action: str, input: object = None, *, idempotency_key: str | None = None) -> Request:
        """Start an action, and return once the request is durable. The same key gives the same request."""
        envelope, view, binding = await self._prepare(action, input)
        # The store indexes a message that has a key, so the request's events can be found quickly.
        key = self._runtime.node.new_id() if idempotency_key is None else idempotency_key
        with self._sending():
            id = await self._runtime.send(self.url, envelope, type=action, idempotency_key=key)
        if idempotency_key is not None and binding is None:
            return await self.request(id)  # This checks that nobody else created the session under the same key.
        return Request(self._runtime, self.url, view.origin, id)

    async def request(self, id: str) -> Request:
        """Return a request that was started earlier. Raises `RequestNotFound`."""
        check_id(id, "request_id")
        view, binding = await self._read()
        sent = await find_message(self._runtime, self.url, view, id)
        claims = item.payload if (item := decode(sent, InboxItem)) else None
        # Until the session's first request has run, the session belongs to that request's sender.
        if not binding and self._user_id and (not isinstance(claims, dict) or claims.get("user_id") != self._user_id):
            raise RequestNotFound(f"The session has no request {id!r}.")
        return Request(self._runtime, self.url, view.origin, id, sent.offset)

    async def open(self, **metadata: Unpack[MetadataFields]) -> SessionInfo:
        """Create the session unless it exists, and set the given metadata. This waits its turn like a request."""
        changes = validate(Metadata, metadata, "A session's metadata", InvalidRequest).model_dump(exclude_unset=True)
        await self._admit()
        with self._sending():
            await output_of(self._runtime.call(self.url, self._envelope(changes), type=OPEN))
        return await self.info()

    # Questions

    async def questions(self) -> list[UserQuestion]:
        """The open questions that are meant for the session's user, oldest first. An operator's are left out."""
        view, binding = await self._read()
        return self._questions_in(view) if binding else []

    async def answer(self, id: str, value: object) -> None:
        """Answer one of `questions`, in the name of the session's user.

        Raises `InvalidInput` if the value does not fit, and `QuestionClosed` for any id that is not among them.
        """
        check_id(id, "id")
        view, binding = await self._read()
        # The error is the same for an operator's question as for none, so that it does not reveal which ids exist.
        closed = QuestionClosed(f"The session has no open question {id!r:.80}. This answer was not stored.")
        if not binding or all(question.id != id for question in self._questions_in(view)):
            raise closed
        try:
            await self._runtime.answer(self.url, id, value, by=binding.user_id)
        except (QuestionClosed, EntityNotFound, EntityKilled):
            raise closed from None
        except InvalidValue as error:
            raise InvalidInput(str(error)) from None

    def _questions_in(self, view: View) -> list[UserQuestion]:
        return user_questions(self.url, view, self._runtime.node.now())

    # Reading

    async def info(self) -> SessionInfo:
        """The session's owners, metadata and times. Raises `SessionNotFound`."""
        view, _ = await self._read()
        if info := SessionInfo.of(read_only(SessionRows, self.url, view)):
            return info
        raise SessionNotFound(f"Flow {self._flow.kind!r} has no session {self.id!r}. Create it, or run an action.")

    async def client_data(self) -> dict[str, dict[str, Any]]:
        """What the flow exposes and derives, by scope and name."""
        return (await self.snapshot()).client_data

    async def snapshot(self) -> Snapshot:
        """The session's client data and resources. If it does not exist yet, those that it would start with."""
        scopes = self._flow.scopes
        while True:
            _, found = await self._read()
            binding = found or SessionBinding(
                id=self.id, user_id=self._user_id or ANONYMOUS, tenant_id=self._tenant_id, birth="", created_at=_NEVER
            )
            binding = binding.model_copy(update={"org_id": binding.org_id or self._org_id})
            views = await self._runtime.node.views([self.url, *_shared_streams(scopes, binding).values()])
            # Start again if the session was created or deleted between the two reads.
            current = read_only(SessionRows, self.url, views[self.url]).session.get(ONLY)
            if (current.birth if current else "") == binding.birth:
                snapshot = _make_snapshot(scopes, self.url, binding, views)
                snapshot.questions.extend(self._questions_in(views[self.url]) if current else ())
                return snapshot

    async def items(self, *, limit: int = 50, cursor: str | None = None) -> Page[Item]:
        """The latest items that clients may see, oldest first. The page's cursor leads to earlier items."""
        return await self._page(ITEM, Item, lambda item: item.client, limit, cursor)

    async def journal(self, *, limit: int = 50, cursor: str | None = None) -> Page[JournalEntry]:
        """The session's journal, paged like `items`. It is not meant for clients."""
        return await self._page(JOURNAL, JournalEntry, lambda _: True, limit, cursor)

    async def _page(
        self, type: str, model: type[M], shown: Callable[[M], bool], limit: int, cursor: str | None
    ) -> Page[M]:
        check_limit(limit)
        before = offset_in(cursor)
        view, _ = await self._read()
        found: dict[int, M] = {}
        # Read one entry more than the page holds, to learn whether there is another page.
        store, until = self._runtime.node.store, min(view.offset, before - 1)
        async for event in events_backwards(store, self.url, until, [type], after=view.origin):
            if event.op == "insert" and shown(row := codec(model).load(event.data or "")):
                found[event.offset] = row
                if len(found) > limit:
                    break
        # Pruning may have removed the events of rows that are still live.
        for key, data in view.rows(type):
            offset = view.inserted_at(type, key)
            if offset < before and offset not in found and shown(row := codec(model).load(data)):
                found[offset] = row
        offsets = sorted(found)[-limit:]
        next_cursor = str(offsets[0]) if len(found) > limit else None
        return Page([found[offset] for offset in offsets], next_cursor)

    async def _read(self) -> tuple[View, SessionBinding | None]:
        """Read the session, and refuse the caller if it is not theirs. Its id can pass to a new owner at any time."""
        view = await self._runtime.node.view(self.url)
        if binding := read_only(SessionRows, self.url, view).session.get(ONLY):
            binding.admit(self._user_id, self._org_id)
        return view, binding

    async def _admit(self) -> tuple[View, SessionBinding | None]:
        """Call `_read` before a send. Concurrent calls return in the order made, so their requests keep that order."""
        async with self._admission:
            return await self._read()

    async def _prepare(self, action: str, input: object) -> tuple[Any, View, SessionBinding | None]:
        """Validate a request's input and wrap it as a message, and then do what `_admit` does."""
        dump_input = self._flow.action(action).dump_input

        def wrap() -> Any:
            envelope = self._envelope(dump_input(input))
            return as_checked(envelope) if is_large(envelope) else envelope

        async with self._admission:
            return await sparing_the_loop(input, wrap), *await self._read()

    def _envelope(self, input: object) -> dict[str, Any]:
        return {"input": input, "user_id": self._user_id, "org_id": self._org_id}

    @contextmanager
    def _sending(self) -> Iterator[None]:
        # The registry is not checked beforehand, because another process may run a flow that this one lacks.
        try:
            yield
        except UnknownType:
            raise UnknownType(
                f"The runtime has no flow {self._flow.kind!r}. Call `registry.add(flow)` before making the runtime."
            ) from None
