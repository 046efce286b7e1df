"""Callers from outside: they send, call, read, answer and cancel, and judge each reply against the disk."""

import asyncio
import gc
from contextlib import suppress
from functools import partial

from entityrt import EntityNotFound, RunFailed, Runtime, RuntimeClosed, StoreError
from entityrt.entities.model.records import Outcome
from tests.simulation.outside import MARK
from tests.simulation.programs import ACTORS

UNAVAILABLE = (StoreError, RuntimeClosed)


class Clients:
    def __init__(self, random, cluster, notes):
        self._random = random
        self._cluster = cluster
        self._disk = cluster.disk
        self._notes = notes
        self._cancels = random.random() < 0.3

    async def persist(self, request):
        """Make a request on one runtime after another, until one gets through."""
        while True:
            with suppress(*UNAVAILABLE):
                return await request(await self._cluster.runtime())
            await asyncio.sleep(0.1)

    async def send_all(self, requests):
        """One sender, whose messages must be taken in order."""
        self._notes.orders.append(order := [])
        for url, message in requests:
            await asyncio.sleep(self._random.choice([0, 0, 0.01, 0.15]))
            request = self._random.choice([self._send, self._call])
            if self._random.random() < 0.5:
                await self.persist(partial(request, url=url, message=message, key=message["id"]))
            else:
                with suppress(*UNAVAILABLE):  # Without a key, trying again could send it twice.
                    await request(await self._cluster.runtime(), url, message, None)
            if message["id"] in self._notes.acknowledged:
                order.append(message["id"])

    async def _send(self, runtime, url, message, key):
        run = await runtime.send(url, message, idempotency_key=key)
        self._notes.acknowledged.add(message["id"])
        is_durable = any(event.key == run for event in self._disk.log.get(url, ()))
        self._notes.require(is_durable, f"{message['id']} was acknowledged before it was durable")
        if self._cancels and self._random.random() < 0.5:
            await asyncio.sleep(self._random.choice([0, 0.01, 0.05]))
            self._notes.cancelled.add(run)
            await runtime.cancel(url, run)

    async def _call(self, runtime, url, message, key):
        id = message["id"]
        try:
            response = await runtime.call(url, message, idempotency_key=key)
        except RunFailed as failure:
            ended = (failure.run, failure.status) in [
                (event.key, event.value["status"]) for event in self._outcomes(url)
            ]
        else:
            self._notes.require(response == id, f"the caller of {id} was given the response of {response}")
            ended = any(event.value.get("response") == id for event in self._outcomes(url))
        self._notes.acknowledged.add(id)
        self._notes.require(ended, f"the caller of {id} was answered before its run's end was durable")

    def _outcomes(self, url):
        return [event for event in self._disk.log.get(url, ()) if event.type == Outcome.TYPE]

    async def answer(self, url, name):
        await asyncio.sleep(self._random.choice([0, 0.01, 0.1, 0.5]))
        await self.persist(lambda runtime: runtime.answer(url, name, name))

    async def pause_and_resume(self):
        if self._random.random() < 0.2:
            url = self._random.choice(ACTORS)
            for order in (Runtime.pause, Runtime.resume):
                await asyncio.sleep(self._random.choice([0.01, 0.05, 0.2]))
                self._notes.paused = True
                with suppress(EntityNotFound):
                    await self.persist(partial(order, url=url))

    async def browse(self):
        for _ in range(self._random.randint(0, 6)):
            await asyncio.sleep(self._random.expovariate(10))
            gc.collect(0)
            with suppress(*UNAVAILABLE, EntityNotFound):
                await self.read(await self._cluster.runtime(), self._random.choice(ACTORS))

    async def read(self, runtime, url):
        """A view must be the log's at some moment between the question and the answer."""
        before = self._marks(url)
        seen = [row["key"] for row in (await runtime.read(url)).marks]
        is_faithful = len(seen) >= len(before) and seen == self._marks(url)[: len(seen)]
        self._notes.require(is_faithful, f"a view of {url} held {seen}, but its log {self._marks(url)}")

    async def replay(self, runtime):
        report = await runtime.history.replay_all()
        self._notes.require(report.matches and not report.not_replayable, f"a replay differs: {report}")

    def _marks(self, url):
        return list({event.key: None for event in self._disk.log.get(url, ()) if event.type == MARK})
