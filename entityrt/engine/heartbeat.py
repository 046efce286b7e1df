"""This process's membership of the store: a heartbeat that keeps its leases, and frees those of dead processes."""

import asyncio
import os
import socket
import time
from collections.abc import Collection
from contextlib import suppress

from entityrt.engine.scheduler import Scheduler
from entityrt.errors import StoreError
from entityrt.log.store import Leases
from entityrt.logs import warn

_BEATS_PER_LEASE = 5


class Heartbeat:
    """Registers this process as a node that runs `types`. It counts as dead `lease` seconds after its last beat."""

    def __init__(self, store: Leases, scheduler: Scheduler, types: Collection[str], lease: float) -> None:
        self._store = store
        self._scheduler = scheduler
        self._types = types
        self.lease = lease
        self._machine = _machine()
        self._renewed = time.monotonic()

    async def join(self) -> None:
        process, again = f"{self._machine} {os.getpid()}", self._scheduler.node
        self._scheduler.node = await self._store.join(process, self._types, self.lease, again)

    async def run(self) -> None:
        while True:
            try:
                await self._beat()
            except StoreError as error:
                warn("the heartbeat failed, will retry", error=str(error))
            await asyncio.sleep(self.lease / _BEATS_PER_LEASE)

    def renew(self) -> None:
        """Stand in for a beat that is late because the event loop is blocked. It is called from another thread."""
        node, now = self._scheduler.node, time.monotonic()
        if node is not None and now - self._renewed > self.lease / _BEATS_PER_LEASE:
            self._renewed = now
            try:
                self._store.renew(node, self.lease)
            except StoreError as error:
                warn("the heartbeat failed, will retry", error=str(error))

    async def leave(self) -> None:
        if self._scheduler.node is not None:
            await self._store.dismiss(self._scheduler.node)

    async def _beat(self) -> None:
        node = self._scheduler.node
        assert node is not None
        began = time.monotonic()
        members = await self._store.heartbeat(node, self.lease)
        self._renewed = max(self._renewed, began)
        if all(member.id != node for member in members):
            warn("this process missed its heartbeats, and goes on with the entities that no other has taken over")
            try:
                await self.join()
            finally:
                self._scheduler.request_resync()
        # If a process on this machine has exited, there is no need to wait for its lease to run out.
        for member in members:
            if _has_exited(member.process, self._machine):
                await self._store.dismiss(member.id)
        self._scheduler.load.shared = {kind for member in members if member.id != node for kind in member.kinds}
        self._scheduler.request_claim()


def _machine() -> str:
    """A name that is equal for processes which can see each other's process ids. Containers on one host differ."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return f"{socket.gethostname()} {boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _has_exited(process: str, machine: str) -> bool:
    where, _, pid = process.rpartition(" ")
    if where != machine or os.name != "posix":
        return False
    try:
        os.kill(int(pid), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
