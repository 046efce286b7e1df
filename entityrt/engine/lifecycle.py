"""An operator's orders. Each is a commit from outside, which the entity's holder obeys, now or when it has one."""

import asyncio
from collections.abc import Collection
from functools import partial

from msgspec.structs import replace

from entityrt.engine.callers import Callers
from entityrt.engine.ledger import Draft
from entityrt.engine.services import Services
from entityrt.entities.model import runs
from entityrt.entities.model.commits import appends
from entityrt.entities.model.loading import maker_of
from entityrt.entities.model.records import CancelRequest, ControlState, InboxItem, Timer, digest
from entityrt.entities.model.runs import retry_mark
from entityrt.entities.model.urls import parent_of
from entityrt.errors import EntityNotFound, HistoryGone, RunNotFound
from entityrt.log.commits import Append, Commit
from entityrt.log.events import ERASURE
from entityrt.log.store import PAGE, all_streams, pages
from entityrt.state.schemas import DB
from entityrt.state.views import View


class Lifecycle:
    def __init__(self, services: Services, callers: Callers) -> None:
        self._services = services
        self._store = services.store
        self._callers = callers

    async def cancel(self, url: str, run: str | None) -> list[str]:
        view = await self._view(url)
        chosen = runs.started(view) if run is None else [run] if runs.is_open(view, run) else []
        if chosen and not runs.is_dead(view, url):
            new_id = self._services.env.new_id  # The same order may be given twice, and no row is inserted twice.
            signals = [CancelRequest("cancel", run, "an operator cancelled it").record(new_id()) for run in chosen]
            await self._callers.post(url, signals, must_exist=True)
        return chosen

    async def pause(self, url: str) -> None:
        if ControlState.get(await self._view(url)) != ControlState("paused"):
            await self._callers.post(url, [ControlState("paused").record()], must_exist=True)

    async def resume(self, url: str) -> None:
        if ControlState.get(await self._view(url)):
            await self._callers.post(url, [ControlState.removal()], must_exist=True)

    async def kill(self, url: str) -> list[str]:
        await self._view(url)
        killed: list[str] = []
        # A holder may spawn another child before its lease is taken, so look until there are no more.
        while tree := sorted(set(await self._tree(url)).difference(killed)):
            await asyncio.gather(*(self._services.writer.commit(partial(self._killing, each)) for each in tree))
            killed += tree
        return killed

    def _killing(self, url: str, draft: Draft) -> Commit:
        """The store refuses it as a duplicate if the entity is dead already."""
        now = self._services.env.clock.now()
        parts = appends({url: [replace(ControlState("killed").put(draft.view(url)), mark=ControlState.KILLED)]}, now)
        parts[url].must_exist = parts[url].seize = True
        return Commit(parts, now)

    async def delete(self, url: str, *, dbs: bool) -> list[str]:
        tree = await self.kill(url)
        streams = tree + (await self._dbs_made_by(set(tree)) if dbs else [])
        mirror = await self._services.mirrors.open(url)
        await self._services.writer.commit(partial(self._erasing, mirror.stream, streams))
        return streams

    def _erasing(self, url: str, streams: Collection[str], draft: Draft) -> Commit:
        env, view = self._services.env, draft.view(url)
        now, last_words = env.clock.now(), {}
        if view.exists and (parent := parent_of(url)):
            endings = runs.wind_up(view, url, "the entity was deleted")
            reports = [record for records in endings for record in records.get(parent, ())]
            last_words[parent] = [*reports, InboxItem("child_deleted", sender=url).record(env.new_id())]
        parts = appends(last_words, now) | {stream: Append([ERASURE], seize=True) for stream in streams}
        parts[url].expected = view.offset
        return Commit(parts, now)

    async def retry(self, url: str, run: str) -> str:
        await self._view(url)
        ended = await self._store.find(url, [runs.outcome_mark(status, run) for status in ("failed", "cancelled")])
        if not ended:
            raise RunNotFound(f"{url} has no failed run {run!r}. `entityrt failures` lists them.")
        mail = replace(await self._mail_of(url, run, ended[0].offset), parent_run=None, keyed=True, retries=run)
        again = digest(f"{url}\n{retry_mark(run)}", 16)
        await self._callers.post(url, [mail.record(again, mark=retry_mark(run))], must_exist=True)
        return again

    async def _view(self, url: str) -> View:
        view = (await self._services.mirrors.latest([url]))[url]
        if not view.exists:
            raise EntityNotFound(f"No entity {url}. `entityrt ps` lists those that there are.")
        return view

    async def _tree(self, url: str) -> list[str]:
        return [url, *[info.name async for info in all_streams(self._store, f"{url}/")]]

    async def _dbs_made_by(self, tree: Collection[str]) -> list[str]:
        return [info.name async for info in all_streams(self._store, DB) if await maker_of(self._store, info) in tree]

    async def _mail_of(self, url: str, run: str, before: int) -> InboxItem:
        """Search backwards, because most runs are short."""
        for until in range(before, 0, -PAGE):
            async for page in pages(
                self._store, url, max(until - PAGE, 0), until=until, types=[InboxItem.TYPE, Timer.TYPE]
            ):
                for event in page:
                    if event.key == run and event.data:
                        return (
                            InboxItem.load(event.data) if event.type == InboxItem.TYPE else Timer.load(event.data).mail
                        )
        raise HistoryGone(f"The message of run {run} of {url} was pruned. Send it again instead.")
