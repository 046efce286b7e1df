"""A store that misbehaves on demand: it delays, refuses, loses acknowledgements and crashes."""

import asyncio
import inspect
import math
import os
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from random import Random
from typing import Any, Literal, Self

from entityrt.clock import Duration, seconds
from entityrt.errors import InvalidValue, StoreError
from entityrt.log.backends import open_store
from entityrt.log.store import Store, StoreClosed

_CALLS = frozenset(name for name, _ in inspect.getmembers(Store, inspect.iscoroutinefunction)) - {"close"}

POINTS = tuple(f"{side}-{call}" for call in sorted({*_CALLS, "changes"}) for side in ("before", "after"))
"""The points at which a fault can be injected: before and after each method of the `Store` protocol."""


@dataclass(slots=True)
class _Fault:
    kind: Literal["delay", "error", "crash"]
    chance: float
    times: float
    skip: int = 0
    seconds: float = 0.0

    def fires(self, random: Random) -> bool:
        if self.skip:
            self.skip -= 1
            return False
        if not self.times or random.random() >= self.chance:
            return False
        self.times -= 1
        return True


class FaultyStore:
    """A store that wraps another and injects faults. Pass it to a `Runtime` in place of the real store.

    `at` names a point such as "before-commit" or "after-read", or several points with `*`. A fault fires with
    probability `chance`, drawn from `random`, until it has fired `times` times or `heal` is called.
    """

    def __init__(self, store: Store, random: Random | None = None) -> None:
        self._store = store
        self._random = random or Random(0)
        self._faults: dict[str, list[_Fault]] = {}
        self.nodes: list[int] = []
        """The ids of the nodes that have joined through this store."""
        self.crashed = asyncio.Event()

    @classmethod
    @asynccontextmanager
    async def open(cls, location: str | os.PathLike[str], random: Random | None = None) -> AsyncIterator[Self]:
        """Open a path or URL for the duration of an `async with` block."""
        store = cls(await open_store(location), random)
        try:
            yield store
        finally:
            await store.close()

    def delay(
        self, duration: Duration, *, at: str = "before-commit", chance: float = 1, times: int | None = None
    ) -> None:
        """Delay calls by `duration`, in real time."""
        self._add(at, _Fault("delay", chance, _count(times), seconds=seconds(duration, "duration")))

    def refuse(self, call: str = "commit", *, chance: float = 1, times: int | None = None) -> None:
        """Raise `StoreError` in place of making the call."""
        self._add(f"before-{call}", _Fault("error", chance, _count(times)))

    def lose_acknowledgement(self, call: str = "commit", *, chance: float = 1, times: int | None = None) -> None:
        """Make the call and then raise `StoreError`, as if the reply had been lost."""
        self._add(f"after-{call}", _Fault("error", chance, _count(times)))

    def crash_once(self, at: str = "after-commit", *, chance: float = 1, skip: int = 0) -> None:
        """Call `crash` at a point, after letting `skip` calls pass that point."""
        self._add(at, _Fault("crash", chance, 1, skip))

    def crash(self) -> None:
        """Act as if the process had died: from now on every call raises `StoreError`."""
        self.crashed.set()

    def heal(self) -> None:
        """Remove all faults. This does not undo a crash."""
        self._faults.clear()

    def _add(self, at: str, fault: _Fault) -> None:
        points = [point for point in POINTS if fnmatchcase(point, at)]
        if not points:
            raise InvalidValue(f"No fault can be injected at {at!r}. The points are: {', '.join(POINTS)}.")
        if not 0 <= fault.chance <= 1:
            raise InvalidValue(f"`chance` must be from 0 to 1, not {fault.chance!r}.")
        for point in points:
            self._faults.setdefault(point, []).append(fault)

    async def _inject(self, point: str) -> None:
        for fault in self._faults.get(point, ()):
            if not fault.fires(self._random):
                continue
            if fault.kind == "error":
                raise StoreError(f"An injected fault struck at {point}.")
            if fault.kind == "crash":
                self.crash()
            else:
                await asyncio.sleep(fault.seconds)
        if self.crashed.is_set():
            raise StoreClosed("An injected crash has cut this process off from its store.")

    # The Store protocol

    def __getattr__(self, name: str) -> Any:
        return partial(self._call, name) if name in _CALLS else getattr(self._store, name)

    async def _call(self, name: str, /, *args: object, **kwargs: object) -> Any:
        await self._inject(f"before-{name}")
        answer = await getattr(self._store, name)(*args, **kwargs)
        await self._inject(f"after-{name}")
        return answer

    async def join(self, process: str, kinds: Collection[str], ttl: float, again: int | None = None) -> int:
        await self._inject("before-join")
        self.nodes.append(node := await self._store.join(process, kinds, ttl, again))
        await self._inject("after-join")
        return node

    def renew(self, node: int, ttl: float) -> None:
        # A fault that keeps heartbeats from the store must not be undone by the thread that stands in for them.
        if not self.crashed.is_set() and not any(fault.times for fault in self._faults.get("before-heartbeat", ())):
            self._store.renew(node, ttl)

    async def changes(self) -> AsyncIterator[Mapping[str, int] | None]:
        await self._inject("before-changes")
        async for heads in self._store.changes():
            await self._inject("after-changes")
            yield heads

    async def close(self) -> None:
        """Close the store. After a crash, first release the leases, as another process on the machine would."""
        try:
            for node in self.nodes if self.crashed.is_set() else ():
                await self._store.dismiss(node)
        finally:
            await self._store.close()


def _count(times: int | None) -> float:
    return math.inf if times is None else times
