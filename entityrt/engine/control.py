"""An operator's commands: cancel, pause, resume, kill, delete and retry.

Each command is a commit to the entity's stream, so any process can give it. The node that holds the entity sees the
event and acts on it. If no node holds the entity, the commit makes it due.
"""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal

from msgspec.structs import replace

from entityrt.engine.callers import Callers
from entityrt.engine.commit import Draft
from entityrt.engine.resumes import reopening, stopped_run
from entityrt.engine.retries import retry_item
from entityrt.engine.services import Services
from entityrt.entities.model import runs
from entityrt.entities.model.commits import appends
from entityrt.entities.model.loading import maker_of
from entityrt.entities.model.records import ActiveWake, CancelRequest, ControlState, InboxItem, Outcome, digest
from entityrt.entities.model.resuming import last_ending
from entityrt.entities.model.urls import is_url, parent_of
from entityrt.errors import DamagedStore, DbNotFound, EntityKilled, EntityNotFound, RunNotFound
from entityrt.log.commits import Append, Commit, Committed, Refusal, Unchanged
from entityrt.log.events import ERASURE, Records
from entityrt.log.store import all_streams
from entityrt.state.schemas import DB
from entityrt.state.views import View

_KILLS_AT_ONCE = 256


class Control:
    """Carries out the commands. The methods of the same names on `Runtime` say what each promises."""

    def __init__(self, services: Services, callers: Callers) -> None:
        self._services = services
        self._store = services.store
        self._callers = callers

    async def cancel(self, url: str, run: str | None) -> list[str]:
        view = await self._view(url)
        chosen = runs.started(view) if run is None else [run] if runs.is_open(view, run) else []
        if chosen and not runs.is_dead(view, url):
            new_id = self._services.env.new_id  # A run may be cancelled twice, so its id cannot be the row's key.
            requests = [CancelRequest("cancel", run, "an operator cancelled it").record(new_id()) for run in chosen]
            # Their questions close now, so that none is answered while no node has acted on the request.
            await self._callers.post(url, requests, must_exist=True, closing_for=chosen)
        return chosen

    async def pause(self, url: str) -> None:
        if ControlState.get(await self._view(url)) != ControlState("paused"):
            result = await self._stop(url, "paused")
            if isinstance(result, Refusal) and result.reason == "missing":
                raise self._services.env.catalog.not_found(url)
            if isinstance(result, Refusal):
                raise EntityKilled(f"{url} was killed, which is final. Delete it to use its URL again.")

    async def resume(self, url: str) -> None:
        cached = await self._services.views.open(url)  # This keeps the view cached for the plan.
        if runs.is_dead(await self._view(url), url):
            raise EntityKilled(f"{url} was killed, which is final. Delete it to use its URL again.")
        await self._services.writer.commit(partial(self._plan_resume, cached.stream))

    def _plan_resume(self, url: str, draft: Draft) -> Commit:
        view, now = draft.view(url), self._services.env.clock.now()
        records = [ControlState.removal()] if ControlState.get(view) == ControlState("paused") else []
        if (active := ActiveWake.get(view)) and active.held:
            records.append(ActiveWake(active.wake, is_resuming=True).put(view))
        parts = appends({url: records} if records else {}, now)
        for part in parts.values():
            part.expected = view.offset
        return Commit(parts, now)

    async def kill(self, url: str) -> list[str]:
        await self._view(url)
        killed: list[str] = []
        # A holder may spawn another child before it loses its lease, so repeat until no new one is found.
        while tree := sorted(set(await self._tree(url)).difference(killed)):
            for start in range(0, len(tree), _KILLS_AT_ONCE):
                await asyncio.gather(*(self._stop(each, "killed") for each in tree[start : start + _KILLS_AT_ONCE]))
            killed += tree
        return killed

    async def _stop(self, url: str, status: Literal["paused", "killed"]) -> Committed | Refusal:
        """Write an entity's `ControlState`. The store refuses that if the entity was killed before."""
        cached = None  # It keeps the view cached for the plan.
        with suppress(DamagedStore):  # A damaged entity can still be killed, and so deleted.
            cached = await self._services.views.open(url)

        def plan(draft: Draft) -> Commit:
            view, now = draft.view(url), self._services.env.clock.now()
            record = replace(ControlState(status).put(view), mark=ControlState.KILLED if status == "killed" else None)
            parts = appends({url: [record]}, now)
            part = parts[url]
            part.must_exist, part.seize, part.barred_by = True, status == "killed", ControlState.KILLED
            if cached:  # Another process may be writing the same row.
                part.expected, part.unchanged = view.offset, Unchanged(cached.view.offset, [(record.type, record.key)])
            return Commit(parts, now)

        return await self._services.writer.commit(plan)

    async def delete(self, url: str, *, dbs: bool) -> list[str]:
        streams = await self.kill(url) + (await self._dbs_made_under(url) if dbs else [])
        # Holding these keeps the views cached for the plan.
        cached = await asyncio.gather(*map(self._services.views.open, filter(is_url, streams)))
        await self._services.writer.commit(partial(self._plan_erasure, [each.stream for each in cached], streams))
        await self._services.store.purge()
        return streams

    def _plan_erasure(self, tree: Sequence[str], streams: Collection[str], draft: Draft) -> Commit:
        """Erase the streams. Tell the root's parent and all callers, and cancel the calls that the tree has made."""
        env, root = self._services.env, tree[0]
        now = env.clock.now()
        notices: Records = {}
        for url in tree:
            for ending in runs.wind_up(draft.view(url), url, "the entity was deleted"):
                for stream, records in ending.items():
                    notices.setdefault(stream, []).extend(records)
        if draft.view(root).exists and (parent := parent_of(root)):
            notices.setdefault(parent, []).append(InboxItem("child_deleted", sender=root).record(env.new_id()))
        parts = appends(notices, now) | {stream: Append([ERASURE], seize=True) for stream in streams}
        for url in tree:
            parts[url].expected = draft.view(url).offset
        return Commit(parts, now)

    async def delete_db(self, stream: str) -> list[str]:
        erasure = {stream: Append([ERASURE], must_exist=True)}
        result = await self._services.writer.commit(lambda _: Commit(erasure, self._services.env.clock.now()))
        if isinstance(result, Refusal):
            raise DbNotFound(f"No db {stream.removeprefix(DB)!r} to delete. It was never made, or is deleted already.")
        await self._services.store.purge()
        return [stream]

    async def retry(self, url: str, run: str, *, resume: bool) -> str:
        await self._view(url)
        last = await last_ending(self._store, url, run)
        if last.retry:  # The failed run may have been pruned since.
            return last.retry.key
        if last.failure is None:
            if last.resumes:
                return run
            raise RunNotFound(f"{url} has no failed run {run!r}. `entityrt failures` lists them.")
        if not resume:
            mark = runs.retry_mark(runs.round_of(run, last.resumes))
            again = digest(f"{url}\n{mark}", 16)
            records = [(await retry_item(self._store, url, run, last.failure, again)).record(again, mark=mark)]
        elif joined := Outcome.load(last.failure.data or "").joined:
            # Its message was received by another run, and it goes on when that one does.
            return await self.retry(url, joined, resume=True)
        else:
            again, row = run, (await stopped_run(self._store, url, run, last.failure)).row
            item = InboxItem("resume", parent_run=run, resumes=last.resumes + 1)
            records = [reopening(run, row, last.resumes), item.record(self._services.env.new_id())]
        if await self._callers.post(url, records, must_exist=True) is not None:
            return again
        # Another call came first. Both ways of retrying use one mark, so that only one of them happens.
        retry = (await last_ending(self._store, url, run)).retry
        return retry.key if retry else run

    async def _view(self, url: str) -> View:
        view = (await self._services.views.latest([url]))[url]
        if not view.exists:
            raise EntityNotFound(f"No entity {url}. `entityrt ps` lists those that there are.")
        return view

    async def _tree(self, url: str) -> list[str]:
        return [url, *[info.name async for info in all_streams(self._store, f"{url}/")]]

    async def _dbs_made_under(self, url: str) -> list[str]:
        """The dbs that an entity or any of its descendants made, including descendants that were deleted earlier."""
        dbs = all_streams(self._store, DB)
        return [db.name async for db in dbs if f"{await maker_of(self._store, db)}/".startswith(f"{url}/")]
