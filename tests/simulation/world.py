"""One seed: build a world, do its work under faults, heal it, and demand that the promises held."""

import asyncio
import contextvars
import hashlib
import secrets
import traceback
from contextlib import ExitStack
from functools import partial
from random import Random
from typing import NamedTuple
from unittest.mock import patch

from structlog.testing import capture_logs

from entityrt.state import snapshots
from tests.simulation import loop
from tests.simulation.chat import Chatter
from tests.simulation.checks import Audit, unfinished
from tests.simulation.clients import Clients
from tests.simulation.cluster import Cluster
from tests.simulation.disk import Disk
from tests.simulation.operators import Operator
from tests.simulation.outside import Notes, Outside
from tests.simulation.people import People
from tests.simulation.programs import DBS, SHARE_OF_SEEDS, Author
from tests.simulation.shop import Shopper
from tests.simulation.wait_checks import WaitAudit

PATIENCE = 60
"""Virtual seconds that the work may take once the faults have stopped."""


class Report(NamedTuple):
    violations: list[str]
    log: dict
    warnings: list[dict]

    @property
    def fingerprint(self):
        """Equal for two runs only if they wrote the same events at the same virtual times."""
        return hashlib.sha256(repr(self.log).encode()).hexdigest()[:16]


def simulate(seed, faults=None, features=None):
    """The seed chooses among `cluster.FAULTS` and `programs.SHARE_OF_SEEDS` too, unless some are named."""
    random, log = Random(seed), {}
    notes = Notes(features or [name for name, share in SHARE_OF_SEEDS.items() if random.random() < share])

    async def main():
        asyncio.get_running_loop().set_exception_handler(lambda _, what: notes.violations.append(_describe(what)))
        world = World(random, notes, faults)
        stack.callback(world.disk.close)
        stack.callback(lambda: log.update(world.disk.log))
        await world.run()

    # Snapshots are taken far more often than they would be, or no seed would ever load one.
    tail = random.choice([500, 5000, 10**9])
    with ExitStack() as stack:
        stack.enter_context(patch.object(snapshots, "is_due", lambda view, last: view.history - last >= tail))
        stack.enter_context(patch.object(secrets, "token_hex", lambda size: random.randbytes(size).hex()))
        warnings = stack.enter_context(capture_logs())
        try:
            loop.run(main, random)
        except* loop.Stuck as stuck:
            notes.violations += [f"stuck: {error}" for error in stuck.exceptions]
        except* (Exception, asyncio.CancelledError):
            notes.violations.append(traceback.format_exc())
    notes.violations += [f"the engine stumbled: {warning}" for warning in warnings if _is_a_stumble(warning)]
    return Report(list(notes.violations), log, warnings)


def _describe(what):
    return "".join([what["message"], "\n", *traceback.format_exception(what.get("exception"))])


def _is_a_stumble(warning):
    """Reloading an entity heals the engine's own bugs too, and would hide them."""
    return not warning.get("reason", "StoreError").startswith(
        ("StoreError", "StoreClosed", "Interrupted", "RuntimeClosed")
    )


class World:
    def __init__(self, random, notes, faults):
        self._random = random
        self._notes = notes
        self.disk = Disk(random)
        self._cluster = Cluster(random, self.disk, partial(Outside, notes, self.disk))
        if faults is not None:
            self._cluster.faults = faults
        notes.sets_clocks = "set a clock" in self._cluster.faults
        self._clients = Clients(random, self._cluster, notes)
        self._watched = {id: random.choice([0, 0.05]) for id in DBS if random.random() < 0.3}
        self._operator = Operator(random, self._cluster, self._clients, notes, self._start_answering)
        self._chatter = Chatter(random, self._clients, notes)
        self._shopper = Shopper(random, self.disk, self._clients, notes)
        self._tasks = asyncio.TaskGroup()
        self._answering = []
        people = People(random, self._cluster, self._clients, notes, self._start_answering)
        self.disk.listeners += [people.on_event, self._operator.on_event]

    def _start_answering(self, work):
        self._answering.append(self._tasks.create_task(work, context=contextvars.Context()))

    async def run(self):
        async with self._tasks:
            for node in self._cluster.nodes:
                self._tasks.create_task(node.run())
            await (await self._cluster.runtime()).call("/watcher/w", self._watched)
            work = self._start_clients()
            await self._cluster.misbehave()
            await asyncio.wait(work, timeout=self._random.choice([0.1, 1, 3]))
            self._cluster.heal()
            try:
                async with asyncio.timeout(PATIENCE):
                    await self._finish(work)
            except TimeoutError:
                waiting = sum(not task.done() for task in work)
                self._notes.violations.append(f"stuck: {waiting} clients wait, and {unfinished(self.disk.log)}")
                self._notes.violations.append(loop.describe_tasks())
                for task in (*work, *self._answering):
                    task.cancel()
            else:
                await self._check()
            self._cluster.stop()

    def _start_clients(self):
        random, author = self._random, Author(self._random, self._notes.features)
        senders = [[author.request() for _ in range(random.randint(1, 2))] for _ in range(random.randint(1, 3))]
        work = [*map(self._clients.send_all, senders), *self._chatter.work()]
        work += [self._clients.browse(), self._clients.pause_and_resume(), *self._operator.work(), self._shopper.work()]
        return list(map(self._tasks.create_task, work))

    async def _finish(self, work):
        await asyncio.wait(work)
        while self._is_busy():
            await asyncio.sleep(0.25)
        await self._clients.persist(lambda runtime: runtime.idle())

    def _is_busy(self):
        if not all(task.done() for task in self._answering) or unfinished(self.disk.log):
            return True
        return bool(self._watched) and any(self._audit().observers_hear_every_change(self._watched))

    def _audit(self):
        return Audit(self.disk.log, self._notes)

    async def _check(self):
        audit = self._audit()
        self._notes.violations += [*audit.violations(), *WaitAudit(audit).violations()]
        if not (self._cluster.faults or self._notes.paused or self._cluster.on_failure == "hold"):
            self._notes.violations += audit.bodies_run_only_when_they_must()
        await self._clients.persist(self._chatter.check)
        for url in [stream for stream in self.disk.log if stream.startswith(("/actor", "/watcher"))]:
            await self._clients.persist(partial(self._clients.read, url=url))
        await self._clients.persist(self._clients.replay)
