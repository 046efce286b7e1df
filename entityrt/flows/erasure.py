"""Erases everything that some flows keep about one user or one org.

Erasure takes several commits, in an order that lets a second call finish what an interrupted one began:

1. Kill the owner's sessions, so that they write nothing more.
2. Delete the dbs that those sessions made, and the dbs that the owner's deleted sessions left behind.
3. Delete the owner's state and resources.
4. Remove the sessions from the users' indexes, which step 2 needed to know the deleted sessions.
5. Delete the sessions, whose rows step 1 needed to know their owner.

A request that arrives meanwhile can create a session that reads the old state. So the steps are repeated until
they find nothing.
"""

from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Literal

from pydantic_core import from_json

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.loading import load, maker_of
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.urls import parent_of, type_of
from entityrt.errors import DbNotFound, EntityNotFound, HistoryGone
from entityrt.flows.addresses import ANONYMOUS, check_id, index_db, index_group, scope_db, session_at
from entityrt.flows.errors import ErasureIncomplete, InvalidRequest
from entityrt.flows.records import LISTED, ONLY, OPEN, SessionBinding, SessionRows
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Record
from entityrt.log.store import StreamInfo, all_streams, pages
from entityrt.node import ViewOf
from entityrt.runtime import Runtime
from entityrt.state.schemas import DB, read_only
from entityrt.state.values import dumps
from entityrt.state.views import View

_MAX_PASSES = 10

_Owners = dict[str, Any]
"""The `user_id` and `org_id` of a session, or those that a request names."""


class Erasure:
    """The erasure of one user or org from the flows of the given kinds. Unless `isolated`, they share that scope."""

    def __init__(
        self, runtime: Runtime, kinds: Collection[str], level: Literal["user", "org"], owner: str, *, isolated: bool
    ) -> None:
        if owner is None:
            raise InvalidRequest(f"`erase_{level}` needs the id of the {level}, not None.")
        check_id(owner, f"{level}_id")
        self._runtime = runtime
        self._store = runtime.node.store
        self._kinds = kinds
        self._level = level
        self._owner = owner
        # A flow that shares the scope today may have been isolated before.
        self._scope_dbs = [scope_db(level, owner, kind) for kind in (*kinds, *([] if isolated else [None]))]

    async def run(self) -> list[str]:
        """Return the names of the erased streams."""
        erased: list[str] = []
        for _ in range(_MAX_PASSES):
            if not (found := await self._erase_once()):
                await self._store.purge()  # An interrupted call may have deleted everything, but not cleared the files.
                return sorted(set(erased))
            erased += found
        raise ErasureIncomplete(
            f"Requests for {self._level} {self._owner!r} kept arriving while it was being erased. "
            f"Stop them, and call `erase_{self._level}` again."
        )

    async def _erase_once(self) -> list[str]:
        sessions = {url: owners async for url, owners in self._sessions()}
        for url in sessions:
            with suppress(EntityNotFound):
                await self._runtime.kill(url)
        listed = [entry async for entry in self._index_entries()]
        erased = await self._delete([name async for name in self._dbs_made(sessions.keys(), listed)])
        erased += await self._delete(await self._dbs_under(self._scope_dbs))
        if self._level == "user":
            erased += await self._delete(await self._dbs_under(index_db(k, None, self._owner) for k in self._kinds))
        else:
            await self._remove_from_indexes(sessions, listed)
        return erased + await self._delete(sessions)

    async def _delete(self, streams: Iterable[str]) -> list[str]:
        erased = []
        for stream in streams:
            with suppress(EntityNotFound, DbNotFound):  # Another call may be erasing the same owner.
                erased += await self._runtime.delete(stream)
        return erased

    # Sessions

    async def _sessions(self) -> AsyncIterator[tuple[str, _Owners]]:
        """Look at every session, because no index has an org's sessions, or those whose first request is queued."""
        for kind in self._kinds:
            async for info in all_streams(self._store, f"/{kind}/", kind=kind):
                if parent_of(info.name) is None:
                    owners = await self._owners_of(info.name)
                    if owners.get(f"{self._level}_id") == self._owner:
                        yield info.name, owners

    async def _owners_of(self, url: str) -> _Owners:
        """Whose a session is, or will be once its queued requests have run."""
        view = await self._view(url)
        binding, requests = _binding_in(url, view), _claims(InboxItem.all(view).values())
        if binding:
            requests.insert(0, {"user_id": binding.user_id, "org_id": binding.org_id})
        elif not requests:  # Every request so far was aborted or refused, but the log still has their inputs.
            async for page in pages(self._store, url, view.origin, types=[InboxItem.TYPE]):
                requests += _claims(filter(None, (decode(event, InboxItem) for event in page)))
        if not requests:
            return {}
        user = requests[0].get("user_id") or ANONYMOUS
        orgs = (request.get("org_id") for request in requests if request.get("user_id") in (None, user))
        return {"user_id": user, "org_id": next(filter(None, orgs), None)}

    async def _view(self, stream: str) -> View:
        """Read from the store directly, so that a scan does not push busy entities out of the node's cache."""
        try:
            return (await load(self._store, stream))[0]
        except HistoryGone:  # It was deleted or pruned while it was being read.
            return await self._runtime.node.view(stream)

    # Dbs

    async def _dbs_under(self, ids: Iterable[str]) -> list[str]:
        """These dbs, and those whose ids go on from theirs: an owner's resources, or a user's other tenants."""
        return [
            info.name
            for id in ids
            async for info in all_streams(self._store, DB + id)
            if f"{info.name}:".startswith(f"{DB}{id}:")
        ]

    async def _dbs_made(self, sessions: Collection[str], listed: Iterable[tuple[str, str]]) -> AsyncIterator[str]:
        """The resources of the owner's present and past sessions, and the other dbs that only those wrote to."""
        past = {(index_group(index), id) for index, id in listed}

        if not (sessions or past):
            return

        def is_ours(entity: str) -> bool:
            url = _root_of(entity)
            id, tenant = session_at(url)
            return url in sessions or (index_group(index_db(type_of(url), tenant, "")), id) in past

        async for info in all_streams(self._store, DB):
            if not (maker := await maker_of(self._store, info)) or not is_ours(maker):
                continue
            url = _root_of(maker)
            # Someone else may have created the session again since the owner's was deleted.
            successor = None if url in sessions else _binding_in(url, await self._view(url))
            resources = DB + scope_db("session", "", type_of(url))
            if info.name.startswith(resources):
                if not (successor and info.name.startswith(f"{resources}{successor.birth}:")):
                    yield info.name
            elif not successor and all(map(is_ours, await self._writers_of(info))):
                yield info.name

    async def _writers_of(self, db: StreamInfo) -> set[str]:
        return {event.entity async for page in pages(self._store, db.name, db.origin) for event in page if event.entity}

    # The users' indexes

    async def _index_entries(self) -> AsyncIterator[tuple[str, str]]:
        """The id of the index and the session id, for each session that the owner has or had."""
        for kind in self._kinds:
            if self._level == "user":
                indexes = await self._dbs_under([index_db(kind, None, self._owner)])
            else:
                indexes = [info.name async for info in all_streams(self._store, DB + index_db(kind, None, ""))]
            for index in indexes:
                for id, row in (await self._view(index)).rows(LISTED):
                    if self._level == "user" or self._owner in from_json(row).get("orgs", ()):
                        yield index.removeprefix(DB), id

    async def _remove_from_indexes(self, sessions: dict[str, _Owners], listed: Iterable[tuple[str, str]]) -> None:
        """Remove the rows of an org's sessions. A row that may list another session by now only loses the org."""
        current = set()
        for url, owners in sessions.items():
            id, tenant = session_at(url)
            current.add((index_db(type_of(url), tenant, str(owners["user_id"])), id))
        for index, id in sorted(current.union(listed)):
            await self._runtime.node.commit(
                DB + index, partial(self._unlisting, DB + index, id, (index, id) in current)
            )

    def _unlisting(self, index: str, id: str, is_current: bool, view_of: ViewOf) -> Commit:
        view, records = view_of(index), []
        if (data := view.get(LISTED, id)) and is_current:
            records.append(Record(LISTED, id, "delete"))
        elif data:
            orgs = [org for org in from_json(data).get("orgs", ()) if org != self._owner]
            records.append(Record(LISTED, id, "update", dumps({"key": id, "orgs": orgs})))
        return Commit({index: Append(records, expected=view.offset)}, self._runtime.node.now())


def _root_of(url: str) -> str:
    return "/".join(url.split("/")[:3])


def _binding_in(url: str, view: View) -> SessionBinding | None:
    return read_only(SessionRows, url, view).session.get(ONLY)


def _claims(items: Iterable[InboxItem]) -> list[_Owners]:
    """The envelopes of the requests among inbox items, without the messages that only clear request state."""
    payloads = (item.payload or {} for item in items if item.kind == "message" and (item.payload or item.type != OPEN))
    return [payload for payload in payloads if isinstance(payload, dict)]
