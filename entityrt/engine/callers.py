"""Messages from outside, and waiting for the runs that they start."""

import asyncio
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Self

from entityrt.clock import Notifier
from entityrt.engine.ledger import Draft
from entityrt.engine.scheduler import Scheduler
from entityrt.engine.services import Services
from entityrt.entities.model import runs
from entityrt.entities.model.commits import appends
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import ControlState, EntityCreated, InboxItem, Outcome, Timer, digest
from entityrt.entities.wake.wakes import Interrupted
from entityrt.errors import DamagedStore, EntityKilled, InboxFull, RunNotFound, RuntimeClosed, StoreError
from entityrt.limits import MAX_INBOX_BYTES
from entityrt.log.commits import Commit, Committed, Refusal
from entityrt.log.events import ERASURE, Event, Record
from entityrt.log.store import pages
from entityrt.log.writer import MAX_BATCH

_SENDS_PER_LOOK = 256
_QUIET_BEFORE_OFFERING = 2.0
_DELETED = Outcome("cancelled", error=Failure("Cancelled", "the entity was deleted")).dump()


class _Waiter:
    """A caller that waits for a run. Inside `with`, it is listed by entity and run."""

    __slots__ = ("_url", "_waiters", "behind", "bell", "damage", "outcome", "run")

    def __init__(self, waiters: "dict[str, dict[str, list[_Waiter]]]", url: str, run: str) -> None:
        self._waiters = waiters
        self._url = url
        self.run = run
        self.outcome: str | None = None
        self.behind = False
        """Whether another process may have written the outcome."""
        self.damage: DamagedStore | None = None
        self.bell = Notifier()

    def __enter__(self) -> Self:
        self._waiters.setdefault(self._url, {}).setdefault(self.run, []).append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        by_run = self._waiters[self._url]
        by_run[self.run].remove(self)
        if not by_run[self.run]:
            del by_run[self.run]
        if not by_run:
            del self._waiters[self._url]


class Callers:
    def __init__(self, services: Services, scheduler: Scheduler, max_inbox: int) -> None:
        self._max_inbox = max_inbox
        self._services = services
        self._scheduler = scheduler
        self._waiters: dict[str, dict[str, list[_Waiter]]] = {}
        self._closed = False
        services.damage.listeners.append(self._damaged)
        self._time = asyncio.get_running_loop().time
        self._alone_from = -math.inf
        """While other processes write, an offer would often have to be taken back, and its wake run again."""

    def run_id(self, url: str, key: str | None) -> str:
        return self._services.env.new_id() if key is None else digest(f"{url}\n{key}", 16)

    async def spawn(self, url: str, birth: EntityCreated) -> None:
        """Create an entity, unless it is there."""
        env = self._services.env
        mirror = await self._services.mirrors.open(url)

        def plan(draft: Draft) -> Commit:
            now = env.clock.now()
            if (view := draft.view(url)).exists:
                return Commit({}, now)
            parts = appends({url: [birth.record(), InboxItem("spawned").record(env.new_id())]}, now)
            parts[url].expected = view.offset
            return Commit(parts, now)

        if not mirror.view.exists:
            await self._services.writer.commit(plan)

    async def post(self, url: str, records: list[Record], *, must_exist: bool) -> int | None:
        """Append to an entity's stream. Returns the new head, or None if a mark there was taken."""
        env = self._services.env

        def plan(draft: Draft) -> Commit:
            if records[0].type == InboxItem.TYPE:
                self._check_room(url, draft)
            now = env.clock.now()
            parts = appends({url: records}, now)
            parts[url].must_exist, parts[url].barred_by = must_exist, ControlState.KILLED
            return Commit(parts, now)

        verdict = await self._services.writer.commit(plan)
        if isinstance(verdict, Committed):
            return verdict.events[url][-1].offset
        if verdict.reason == "missing":
            raise env.catalog.not_found(url)
        if verdict.reason == "barred":
            raise EntityKilled(f"{url} was killed, which is final. Delete it to use its URL again.")
        return None

    def _check_room(self, url: str, draft: Draft) -> None:
        view = self._services.mirrors.view(url)
        if view.size(InboxItem.TYPE) + MAX_BATCH >= self._max_inbox:
            view = draft.view(url)
        waiting = view.size(InboxItem.TYPE)
        if waiting >= self._max_inbox or (
            view.weight > MAX_INBOX_BYTES and sum(len(data) for _, data in view.rows(InboxItem.TYPE)) > MAX_INBOX_BYTES
        ):
            raise InboxFull(f"The inbox of {url} is full, with {waiting:,} messages waiting. Send again later.")

    async def send(self, url: str, run: str, mail: InboxItem, after: float | None = None) -> int | None:
        env = self._services.env
        row = mail if after is None else Timer(mail, env.clock.now() + after)
        record = row.record(run, mark=f"run:{run}" if mail.keyed else None)
        offset = await self.post(url, [record], must_exist=env.catalog.must_exist(url))
        # An inbox that is held elsewhere is not in view. Look now and then, sooner for large messages.
        looks_every = min(_SENDS_PER_LOOK, self._max_inbox, MAX_INBOX_BYTES // 16 // len(record.data or " ") + 1)
        if offset and offset % looks_every == 0 and not self._scheduler.actor(url):
            with suppress(StoreError):  # The message is stored, and that is what the sender must hear.
                await self._services.mirrors.latest([url])
        return offset

    async def call(self, url: str, run: str, mail: InboxItem) -> Outcome:
        with _Waiter(self._waiters, url, run) as waiter:
            offset = None if mail.keyed or self._time() < self._alone_from else await self._offer(url, run, mail)
            offset = offset or await self.send(url, run, mail)
            if offset is not None:
                return await self._await(url, waiter, offset)
        return await self.outcome(url, run)

    async def _offer(self, url: str, run: str, mail: InboxItem) -> int | None:
        """Hand the mail straight to an idle entity that is held here. None if it must be sent instead."""
        actor = self._scheduler.actor(url)
        if not actor or not actor.is_free():
            return None
        verdict = await actor.offer(run, mail)
        if isinstance(verdict, (Refusal, Interrupted)):
            return None
        if isinstance(verdict, Exception):
            raise verdict
        return verdict.events[url][-1].offset

    async def outcome(self, url: str, run: str) -> Outcome:
        """How a run ended, waiting for that if need be."""
        store = self._services.store
        marks = [runs.outcome_mark(status, run) for status in ("completed", "failed", "cancelled")]
        with _Waiter(self._waiters, url, run) as waiter:
            found, origin = await store.find(url, marks), 0
            if not found:
                view = (await self._services.mirrors.open(url)).view
                if runs.is_open(view, run):
                    return await self._await(url, waiter, view.offset)
                found, origin = await store.find(url, marks), view.origin
            _deliver(found, {run: [waiter]})
            if waiter.outcome is None:
                await self._search(url, waiter, origin)
            if waiter.outcome is None:
                raise RunNotFound(f"{url} has no run {run!r}.")
            return Outcome.load(waiter.outcome)

    async def _await(self, url: str, waiter: _Waiter, after: int) -> Outcome:
        while waiter.outcome is None:
            if self._closed:
                raise RuntimeClosed(f"The runtime stopped before the run of {url} ended. It resumes on the next start.")
            if waiter.damage:
                raise waiter.damage
            if waiter.behind:
                waiter.behind = False
                after = await self._search(url, waiter, after)
            else:
                await waiter.bell.wait()
        return Outcome.load(waiter.outcome)

    async def _search(self, url: str, waiter: _Waiter, after: int) -> int:
        async for page in pages(self._services.store, url, after, types=[Outcome.TYPE, ERASURE.type]):
            waiter.outcome = _DELETED if page[0].op == "erase" else waiter.outcome
            _deliver(page, {waiter.run: [waiter]})
            after = page[-1].offset
            if waiter.outcome is not None:
                break
        return after

    def written(self, written: Mapping[str, Sequence[Event]]) -> None:
        """This process has committed these events."""
        for url, events in written.items():
            if by_run := self._waiters.get(url):
                _deliver(events, by_run)
                if ERASURE.op in [event.op for event in events]:
                    self.grew([url])

    def grew(self, streams: Iterable[str] | None) -> None:
        """Another process has written to these streams, or with None, perhaps to any."""
        if streams is not None:
            self._alone_from = self._time() + _QUIET_BEFORE_OFFERING
        for url in self._waiters if streams is None else streams:
            for waiters in self._waiters.get(url, {}).values():
                for waiter in waiters:
                    waiter.behind = True
                    waiter.bell.notify()

    def _damaged(self, url: str, error: DamagedStore) -> None:
        for waiters in self._waiters.get(url, {}).values():
            for waiter in waiters:
                waiter.damage = error
                waiter.bell.notify()

    def close(self) -> None:
        self._closed = True
        self.grew(None)


def _deliver(events: Iterable[Event], by_run: Mapping[str, list[_Waiter]]) -> None:
    for event in events:
        if event.type == Outcome.TYPE:
            for waiter in by_run.get(event.key, ()):
                waiter.outcome = event.data
                waiter.bell.notify()
