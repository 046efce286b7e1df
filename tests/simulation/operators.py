"""An operator who kills, deletes, prunes, deploys and resumes while the work goes on."""

import asyncio
import re
from contextlib import suppress

from entityrt import EntityKilled, EntityNotFound
from entityrt.entities.model.records import ActiveWake, Outcome

ORDERS = ("kill", "delete", "prune")


class Operator:
    def __init__(self, random, cluster, clients, notes, start):
        self._random = random
        self._cluster = cluster
        self._disk = cluster.disk
        self._start = start
        self._clients = clients
        self._notes = notes
        self._orders = random.choices(ORDERS, k=random.randint(1, 3)) if "operator" in notes.features else []
        notes.orders_given = set(self._orders)
        if {"patch", "rollout"} <= set(notes.features):
            cluster.on_failure = "hold"
            for node in cluster.nodes:
                node.version = random.choice([1, 1, 2])

    def work(self):
        return [self._give_orders(), self._deploy()]

    async def _deploy(self):
        """Restart single nodes with the new code or the old, and in the end all with the new."""
        random, nodes = self._random, self._cluster.nodes
        if self._cluster.on_failure == "hold":
            for _ in range(random.randint(1, 4)):
                await asyncio.sleep(random.choice([0.02, 0.05, 0.15]))
                await random.choice(nodes).deploy(random.choice([1, 2]))
            await asyncio.sleep(random.choice([0.05, 0.5]))
            for node in nodes:
                await node.deploy(2)

    def on_event(self, url, event):
        if event.type == ActiveWake.TYPE and event.data and (held := event.value.get("held")):
            # The error names both steps of the patch. It must be the old code that could not follow the new.
            is_expected = re.search("Today's code.*step 'old'", held["message"])
            self._notes.require(is_expected, f"{url} was held: {held['message']}")
            self._start(self._resume(url))
        elif event.type == Outcome.TYPE and "outage at" in event.data and not event.value.get("joined"):
            self._start(self._resume_run(url, event.key, re.findall(r"outage at (n\d+)", event.data)))

    async def _resume(self, url):
        await asyncio.sleep(self._random.choice([0.05, 0.5]))
        with suppress(EntityNotFound, EntityKilled):
            await self._clients.persist(lambda runtime: runtime.resume(url))

    async def _resume_run(self, url, run, outages):
        await asyncio.sleep(self._random.choice([0, 0.01, 0.3]))
        self._notes.repaired.update(outages)
        await self._clients.persist(lambda runtime: runtime.retry(url, run, resume=True))

    async def _give_orders(self):
        for order in self._orders:
            await asyncio.sleep(self._random.choice([0.01, 0.05, 0.2, 0.5]))
            if actors := [stream for stream in self._disk.log if stream.startswith("/actor/")]:
                with suppress(EntityNotFound):
                    await getattr(self, order)(self._random.choice(actors))

    async def kill(self, url):
        self._notes.removed.add(url)
        await self._clients.persist(lambda runtime: runtime.kill(url))

    async def delete(self, url):
        self._notes.removed.add(url)
        await self._clients.persist(lambda runtime: runtime.delete(url))

    async def prune(self, url):
        age = self._random.choice([0, 0.05])
        await self._clients.persist(lambda runtime: runtime.prune(age))
