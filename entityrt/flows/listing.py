"""Lists a flow's sessions a page at a time, and keeps the index of each user's sessions."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from typing import Generic, Self, TypeVar

from entityrt.agents.context import in_format_1_wake
from entityrt.entities.api.context import Context
from entityrt.entities.model.sources import db
from entityrt.entities.model.urls import parent_of
from entityrt.flows.addresses import check_id, index_db, session_at, session_prefix, session_url
from entityrt.flows.errors import InvalidRequest
from entityrt.flows.records import LISTED, ONLY, IndexRows, ItemWindow, Metadata, SessionBinding, SessionRows
from entityrt.limits import MAX_FLOW_PAGE
from entityrt.runtime import Runtime
from entityrt.state.schemas import read_only

T = TypeVar("T")

_LAST_OFFSET = 2**62


@dataclass(frozen=True, slots=True)
class Page(Generic[T]):
    items: list[T]
    next_cursor: str | None = None
    """Pass this as `cursor` to get the next page. It is None on the last page."""


def check_limit(limit: object) -> None:
    if type(limit) is not int or not 1 <= limit <= MAX_FLOW_PAGE:
        raise InvalidRequest(f"`limit` must be a whole number from 1 to {MAX_FLOW_PAGE:,}, not {limit!r}.")


def offset_in(cursor: object) -> int:
    """The offset that a cursor stands for. The page holds entries from before that offset."""
    if cursor is None:
        return _LAST_OFFSET
    if not (isinstance(cursor, str) and cursor.isascii() and cursor.isdecimal() and len(cursor) < 19):
        raise InvalidRequest(f"{repr(cursor)[:80]} is not a cursor. Pass the `next_cursor` of the page before.")
    return int(cursor)


Candidates = AsyncGenerator[tuple[str, str], None]
"""Yields the URLs of possible sessions, each with the cursor at which the listing would go on after it."""


@dataclass(frozen=True, slots=True)
class SessionInfo:
    """A session's owners, metadata and times."""

    id: str
    user_id: str
    org_id: str | None
    tenant_id: str | None
    metadata: Metadata
    turns: int
    """How many requests have completed."""
    created_at: datetime
    updated_at: datetime

    @classmethod
    def of(cls, rows: SessionRows) -> Self | None:
        binding = rows.session.get(ONLY)
        if binding is None:
            return None
        window = rows.window.get(ONLY) or ItemWindow()
        return cls(
            id=binding.id,
            user_id=binding.user_id,
            org_id=binding.org_id,
            tenant_id=binding.tenant_id,
            metadata=binding.metadata,
            turns=window.turns,
            created_at=binding.created_at,
            updated_at=window.updated_at or binding.created_at,
        )


async def add_to_index(entity: Context[SessionRows], kind: str, binding: SessionBinding, *, is_new: bool) -> None:
    """Record in its user's index that a session was created, or that it was bound to an org."""
    is_format_1 = in_format_1_wake()
    if is_format_1 and not is_new:
        return
    id = index_db(kind, binding.tenant_id, binding.user_id)
    sessions = (await entity.mkdb(id, IndexRows, exist_ok=True, owned=False)).sessions
    if is_format_1:
        sessions.upsert({"key": binding.id})
        return
    old = sessions.get(binding.id)
    if old and is_new:
        sessions.delete(binding.id)  # The listing is in order of insertion, and this session is the newest.
    orgs = sorted({*(old or {}).get("orgs", ()), *filter(None, [binding.org_id])})
    sessions.upsert({"key": binding.id, **({"orgs": orgs} if orgs else {})})


async def list_sessions(
    runtime: Runtime, kind: str, user: str | None, org: str | None, tenant: str | None, limit: int, cursor: str | None
) -> Page[SessionInfo]:
    for name, id in {"user_id": user, "org_id": org, "tenant_id": tenant}.items():
        check_id(id, name)
    check_limit(limit)
    found: list[SessionInfo] = []
    if user is None:
        candidates = _of_tenant(runtime, kind, tenant, cursor)
    else:
        candidates = _of_user(runtime, kind, tenant, user, cursor)
    async with aclosing(candidates):
        async for url, position in candidates:
            # The index may still list a session that was deleted, or that someone else has created again.
            info = SessionInfo.of(read_only(SessionRows, url, await runtime.node.view(url)))
            if info and user in (None, info.user_id) and org in (None, info.org_id):
                if len(found) == limit:
                    return Page(found, cursor)
                found.append(info)
                cursor = position
    return Page(found)


async def _of_user(runtime: Runtime, kind: str, tenant: str | None, user: str, cursor: str | None) -> Candidates:
    before = offset_in(cursor)
    index = await runtime.node.view(db(index_db(kind, tenant, user), IndexRows).stream)
    for id, _ in reversed(list(index.rows(LISTED))):
        if (offset := index.inserted_at(LISTED, id)) < before:
            yield session_url(kind, id, tenant), str(offset)


async def _of_tenant(runtime: Runtime, kind: str, tenant: str | None, cursor: str | None) -> Candidates:
    check_id(cursor, "cursor")
    store, prefix = runtime.node.store, session_prefix(kind, tenant)
    after = "" if cursor is None else session_url(kind, cursor, tenant)
    while streams := await store.streams(prefix, after=after, kind=kind):
        for url in (stream.name for stream in streams if parent_of(stream.name) is None):
            id, owner = session_at(url)
            if owner == tenant:
                yield url, id
        after = streams[-1].name
