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
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import canonical
from entityrt.errors import EntityRTError
from entityrt.log.store import Store
from entityrt.runtime import Runtime
from entityrt.testing.clock import EPOCH, VirtualClock

_POLL_SECONDS = 0.002


class _JumpingClock(VirtualClock):
    """A virtual clock that jumps to the end of each plain sleep."""

    async def wait(self, notifier: Notifier, until: float, timeout: float = math.inf) -> None:
        if isinstance(notifier, SleepNotifier):
            self.jump_to(max(until, self.now()))
        await super().wait(notifier, until, timeout)


class TestRuntime(Runtime):
    """A `Runtime` whose time passes only when a test waits for it, and then at once.

    `advance` moves the clock on. `idle` skips the pauses between retries. `call` and `response` also
    jump to each next timer or deadline until their run ends.

    The clock begins at `start`, and `seed` makes the generated ids repeatable. Unless `model` is given, agents use the
    offline stand-in whatever the environment says. Other options are those of `Runtime`.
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
        """The time on the virtual clock, in UTC."""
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
        """Like `Runtime.idle`, but the clock jumps over the pauses between retries."""
        async with _in_background(self._skip_backoffs):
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
        """Like `Runtime.call`, but the clock jumps to each next timer or deadline until the run ends."""
        run = await self.send(url, payload, type=type, idempotency_key=idempotency_key)
        return await self.response(url, run, timeout=timeout)

    async def response(self, url: str, run: str, *, timeout: Duration | None = None) -> Any:
        """Like `Runtime.response`, but the clock jumps to each next timer or deadline until the run ends."""
        async with _in_background(partial(self._skip_until_ended, canonical(url), run)):
            return await super().response(url, run, timeout=timeout)

    async def _skip_backoffs(self) -> None:
        scheduler = self.engine.scheduler
        while True:
            await self.engine.wait_until_quiet()
            if scheduler.is_retrying and (alarm := scheduler.next_alarm) is not None:
                self.clock.jump_to(max(alarm, self.clock.now()))
            await anyio.sleep(_POLL_SECONDS)

    async def _skip_until_ended(self, url: str, run: str) -> None:
        while True:
            await self.idle()
            due = await self._next_due()
            if not await self.node.is_open(url, run):
                return
            if due == math.inf:
                await anyio.sleep(_POLL_SECONDS)  # Only an answer from another task can end the run.
            else:
                self.clock.jump_to(max(due, self.clock.now()))

    async def _next_due(self) -> float:
        services = self.engine.services
        due = await services.store.next_due(services.env.catalog.local)
        return math.inf if due is None else due


@asynccontextmanager
async def _in_background(task: Callable[[], Coroutine[Any, Any, None]]) -> AsyncIterator[None]:
    """Run a task until the block ends. An `EntityRTError` is raised by itself, not inside an exception group."""
    try:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(task)
            yield
            tasks.cancel_scope.cancel()
    except* EntityRTError as errors:
        (first, *_) = errors.exceptions
        raise first from first.__cause__
