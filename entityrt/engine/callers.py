"""Callers from outside any entity: storing their messages, and waiting for the outcomes of their runs."""

import asyncio
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Self

from entityrt.clock import Notifier
from entityrt.engine.commit import Draft
from entityrt.engine.scheduler import Scheduler
from entityrt.engine.services import Services
from entityrt.entities.model import runs
from entityrt.entities.model.commits import appends
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import ControlState, EntityCreated, InboxItem, OpenQuestion, Outcome, Timer, digest
from entityrt.entities.model.resuming import last_ending
from entityrt.entities.wake.tasks import Interrupted
from entityrt.errors import (
    DamagedStore,
    EntityKilled,
    EntityRTError,
    InboxFull,
    RunNotFound,
    RuntimeClosed,
    StoreError,
)
from entityrt.limits import MAX_INBOX_BYTES
from entityrt.log.commits import Commit, Committed, Refusal
from entityrt.log.events import ERASURE, Event, Record
from entityrt.log.store import pages
from entityrt.log.writer import MAX_BATCH

_SENDS_PER_REFRESH = 256
_QUIET_BEFORE_DIRECT_DELIVERY = 2.0
"""Seconds without a write by another process. During such writes, a direct delivery would often be undone."""
_DELETED = Outcome("cancelled", error=Failure("Cancelled", "the entity was deleted")).dump()


class _Waiter:
    """A caller that waits for a run's outcome. Inside `with`, it is registered under its entity and run."""

    __slots__ = ("_url", "_waiters", "behind", "changed", "damage", "outcome", "run")

    def __init__(self, waiters: "dict[str, dict[str, list[_Waiter]]]", url: str, run: str) -> None:
        self._waiters = waiters
        self._url = url
        self.run = run
        self.outcome: str | None = None
        self.behind = False
        """Whether another process may have written the outcome."""
        self.damage: DamagedStore | None = None
        self.changed = Notifier()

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
        self._time = asyncio.get_running_loop().time
        self._deliver_directly_from = -math.inf
        services.damage_listeners.append(self._on_damage)

    # Sending

    def run_id(self, url: str, key: str | None) -> str:
        """The id for a new run. An idempotency key always gives the same id for one entity."""
        return self._services.env.new_id() if key is None else digest(f"{url}\n{key}", 16)

    async def spawn(self, url: str, created: EntityCreated) -> None:
        """Create an entity, unless it exists."""
        env = self._services.env
        cached = await self._services.views.open(url)

        def plan(draft: Draft) -> Commit:
            now = env.clock.now()
            if (view := draft.view(url)).exists:
                return Commit({}, now)
            parts = appends({url: [created.record(), InboxItem("spawned").record(env.new_id())]}, now)
            parts[url].expected = view.offset
            return Commit(parts, now)

        if not cached.view.exists:
            await self._services.writer.commit(plan)

    async def post(
        self, url: str, records: list[Record], *, must_exist: bool, closing_for: Sequence[str] = ()
    ) -> int | None:
        """Append to an entity's stream. Returns its new head, or None if the first record's mark is already there.

        The same commit closes the questions that the runs in `closing_for` have open at that moment.
        """
        env = self._services.env
        cached = await self._services.views.open(url) if closing_for else None

        def plan(draft: Draft) -> Commit:
            if records[0].type == InboxItem.TYPE:
                self._require_room(url, draft)
            now = env.clock.now()
            parts = appends({url: records}, now)
            if cached:
                view = draft.view(cached.stream)
                if ids := [id for id, asked in OpenQuestion.all(view).items() if asked.run in closing_for]:
                    parts[url].records, parts[url].expected = [*records, *map(OpenQuestion.removal, ids)], view.offset
            parts[url].must_exist, parts[url].barred_by = must_exist, ControlState.KILLED
            return Commit(parts, now)

        refused: EntityRTError
        try:
            result = await self._services.writer.commit(plan)
        except InboxFull as error:
            refused = error
        else:
            if isinstance(result, Committed):
                return result.events[url][-1].offset
            if result.reason == "missing":
                raise env.catalog.not_found(url)
            if result.reason != "barred":
                return None
            refused = EntityKilled(f"{url} was killed, which is final. Delete it to use its URL again.")
        # A repeat adds nothing to the stream, so it succeeds even where a new message is refused.
        if records[0].mark and await self._services.store.find(url, [records[0].mark]):
            return None
        raise refused

    def _require_room(self, url: str, draft: Draft) -> None:
        view = self._services.views.view(url)
        if view.size(InboxItem.TYPE) + MAX_BATCH >= self._max_inbox:  # Only then can this batch's messages matter.
            view = draft.view(url)
        waiting = view.size(InboxItem.TYPE)
        if waiting >= self._max_inbox or (
            view.weight > MAX_INBOX_BYTES and sum(len(data) for _, data in view.rows(InboxItem.TYPE)) > MAX_INBOX_BYTES
        ):
            raise InboxFull(f"The inbox of {url} is full, with {waiting:,} messages waiting. Send again later.")

    async def send(self, url: str, run: str, item: InboxItem, after: float | None = None) -> int | None:
        """Store a message, or with `after`, a timer for it. The result is as for `post`."""
        env = self._services.env
        row = item if after is None else Timer(item, (now := env.clock.now()) + after, since=now)
        record = row.record(run, mark=f"run:{run}" if item.keyed else None)
        offset = await self.post(url, [record], must_exist=env.catalog.must_exist(url))
        # The inbox of an entity that is not held here is not cached. Read it now and then, sooner for large messages.
        interval = min(_SENDS_PER_REFRESH, self._max_inbox, MAX_INBOX_BYTES // 16 // len(record.data or " ") + 1)
        if offset and offset % interval == 0 and not self._scheduler.actor(url):
            with suppress(StoreError):  # The message is stored, so the sender must not get an error.
                await self._services.views.latest([url])
        return offset

    async def call(self, url: str, run: str, item: InboxItem) -> Outcome:
        """Store a message and wait for the outcome of its run."""
        with _Waiter(self._waiters, url, run) as waiter:
            is_direct = not item.keyed and self._time() >= self._deliver_directly_from
            offset = await self._deliver_directly(url, run, item) if is_direct else None
            offset = offset or await self.send(url, run, item)
            if offset is not None:
                return await self._wait(url, waiter, offset)
        return await self.outcome(url, run)

    async def _deliver_directly(self, url: str, run: str, item: InboxItem) -> int | None:
        """Give a message straight to an idle entity that is held here. Returns None if it must be sent instead."""
        actor = self._scheduler.actor(url)
        if not actor or not actor.is_free():
            return None
        result = await actor.deliver(run, item)
        if isinstance(result, (Refusal, Interrupted)):
            return None
        if isinstance(result, Exception):
            raise result
        return result.events[url][-1].offset

    # Waiting

    async def outcome(self, url: str, run: str) -> Outcome:
        """How a run ended. If it has not ended, wait until it does."""
        store = self._services.store
        with _Waiter(self._waiters, url, run) as waiter:
            last, origin = await last_ending(store, url, run), 0
            if last.outcome is None:
                view = (await self._services.views.open(url)).view
                if runs.is_open(view, run):
                    return await self._wait(url, waiter, view.offset)
                last, origin = await last_ending(store, url, run), view.origin
            _give_outcomes([last.outcome] if last.outcome else [], {run: [waiter]})
            if waiter.outcome is None:
                await self._search(url, waiter, max(origin, last.resumed_at))
            if waiter.outcome is None:
                raise RunNotFound(f"{url} has no run {run!r}.")
            return Outcome.load(waiter.outcome)

    async def _wait(self, url: str, waiter: _Waiter, after: int) -> Outcome:
        while waiter.outcome is None:
            if self._closed:
                raise RuntimeClosed(f"The runtime stopped before the run of {url} ended. It resumes on the next start.")
            if waiter.damage:
                raise waiter.damage
            if waiter.behind:
                waiter.behind = False
                after = await self._search(url, waiter, after)
            else:
                await waiter.changed.wait()
        return Outcome.load(waiter.outcome)

    async def _search(self, url: str, waiter: _Waiter, after: int) -> int:
        """Search for the waiter's outcome after an offset, and return the offset that the search reached."""
        async for page in pages(self._services.store, url, after, types=[Outcome.TYPE, ERASURE.type]):
            waiter.outcome = _DELETED if page[0].op == "erase" else waiter.outcome
            _give_outcomes(page, {waiter.run: [waiter]})
            after = page[-1].offset
            if waiter.outcome is not None:
                break
        return after

    def on_local_write(self, written: Mapping[str, Sequence[Event]]) -> None:
        """Give waiting callers the outcomes among events that this process committed."""
        for url, events in written.items():
            if by_run := self._waiters.get(url):
                _give_outcomes(events, by_run)
                if ERASURE.op in [event.op for event in events]:
                    self.on_remote_write([url])

    def on_remote_write(self, streams: Iterable[str] | None) -> None:
        """Make the callers that wait on these streams, or with None all callers, search the store again."""
        if streams is not None:
            self._deliver_directly_from = self._time() + _QUIET_BEFORE_DIRECT_DELIVERY
        for url in self._waiters if streams is None else streams:
            for waiters in self._waiters.get(url, {}).values():
                for waiter in waiters:
                    waiter.behind = True
                    waiter.changed.notify()

    def _on_damage(self, url: str, error: DamagedStore) -> None:
        for waiters in self._waiters.get(url, {}).values():
            for waiter in waiters:
                waiter.damage = error
                waiter.changed.notify()

    def close(self) -> None:
        self._closed = True
        self.on_remote_write(None)


def _give_outcomes(events: Iterable[Event], by_run: Mapping[str, list[_Waiter]]) -> None:
    for event in events:
        if event.type == Outcome.TYPE:
            for waiter in by_run.get(event.key, ()):
                waiter.outcome = event.data
                waiter.changed.notify()
