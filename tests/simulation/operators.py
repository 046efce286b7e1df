"""An operator who kills, deletes and prunes while the work goes on."""

import asyncio
from contextlib import suppress

from entityrt import EntityNotFound

ORDERS = ("kill", "delete", "prune")


class Operator:
    def __init__(self, random, disk, clients, notes):
        self._random = random
        self._disk = disk
        self._clients = clients
        self._notes = notes
        self._orders = random.choices(ORDERS, k=random.randint(1, 3)) if "operator" in notes.features else []
        notes.orders_given = set(self._orders)

    async def work(self):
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
