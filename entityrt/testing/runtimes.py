"""A runtime for tests: in memory, offline, and on a clock that jumps."""

import math
import os
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from functools import partial
from random import Random
from typing import Any

import anyio

from entityrt.agents.models import STAND_IN
from entityrt.clock import Duration, Notifier, SleepNotifier, seconds
from entityrt.entities.model import runs
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import canonical
from entityrt.errors import EntityRTError
from entityrt.log.store import Store
from entityrt.runtime import Runtime
from entityrt.testing.clock import EPOCH, VirtualClock

_LOOK_AGAIN = 0.002


class _JumpingClock(VirtualClock):
    async def wait(self, bell: Notifier, until: float, patience: float = math.inf) -> None:
        if isinstance(bell, SleepNotifier):
            self.jump_to(max(until, self.now()))
        await super().wait(bell, until, patience)


class TestRuntime(Runtime):
    """A `Runtime` whose time passes only when a test waits for it, and then at once.

    `advance` moves the clock on. `idle` skips the pauses between retries. `call` and `response` also
    jump to each next timer or deadline until their run ends. A `seed` fixes its ids, and unless
    `model` is given, agents use the offline stand-in whatever the environment says.
    """

    __test__ = False

    def __init__(
        self,
        registry: Registry,
        store: str | os.PathLike[str] | Store = ":memory:",
        *,
        start: datetime = EPOCH,
        seed: int | None = None,
        model: object = STAND_IN,
        **options: Any,
    ) -> None:
        self.clock: VirtualClock = _JumpingClock(start)
        options = {"grace": 0, **options, "settings": {"stand_in_pace": 0, **(options.get("settings") or {})}}
        super().__init__(registry, store, clock=self.clock, random=Random(seed), model=model, **options)

    @property
    def now(self) -> datetime:
        return datetime.fromtimestamp(self.clock.now(), UTC)

    async def advance(self, duration: Duration) -> None:
        """Let time pass. Each timer on the way fires at its own time, and its work ends before the next."""
        end = self.clock.now() + seconds(duration, "duration")
        await self.idle()
        while (due := await self._next_due()) <= end:
            self.clock.jump_to(max(due, self.clock.now()))
            await self.idle()
        self.clock.jump_to(max(end, self.clock.now()))

    async def idle(self) -> None:
        async with _alongside(self._skip_backoffs):
            await super().idle()

    async def call(
        self,
        url: str,
        payload: object = None,
        *,
        type: str | None = None,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> Any:
        run = await self.send(url, payload, type=type, idempotency_key=idempotency_key)
        return await self.response(url, run, timeout=timeout)

    async def response(self, url: str, run: str, *, timeout: Duration | None = None) -> Any:
        async with _alongside(partial(self._hurry, canonical(url), run)):
            return await super().response(url, run, timeout=timeout)

    async def _skip_backoffs(self) -> None:
        scheduler = self.engine.scheduler
        while True:
            await self.engine.wait_until_quiet()
            if scheduler.is_retrying and (alarm := scheduler.next_alarm) is not None:
                self.clock.jump_to(max(alarm, self.clock.now()))
            await anyio.sleep(_LOOK_AGAIN)

    async def _hurry(self, url: str, run: str) -> None:
        while True:
            await self.idle()
            due = await self._next_due()
            if not runs.is_open((await self.engine.services.views.open(url)).view, run):
                return
            if due == math.inf:
                await anyio.sleep(_LOOK_AGAIN)  # Only an answer from another task can end it.
            else:
                self.clock.jump_to(max(due, self.clock.now()))

    async def _next_due(self) -> float:
        services = self.engine.services
        due = await services.store.next_due(services.env.catalog.local)
        return math.inf if due is None else due


@asynccontextmanager
async def _alongside(chore: Callable[[], Coroutine[Any, Any, None]]) -> AsyncIterator[None]:
    """Run a chore during the block. entityrt's errors come out as they are, not in a group."""
    try:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(chore)
            yield
            tasks.cancel_scope.cancel()
    except* EntityRTError as errors:
        (first, *_) = errors.exceptions
        raise first from first.__cause__
