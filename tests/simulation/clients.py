"""Callers from outside: they send, call, read, answer and cancel, and judge each reply against the disk."""

import asyncio
import gc
from contextlib import suppress
from functools import partial

from entityrt import EntityKilled, EntityNotFound, RunFailed, Runtime, RuntimeClosed, StoreError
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
            request = self._send if self._notes.erases else self._random.choice([self._send, self._call])
            with suppress(EntityKilled):
                if self._random.random() < 0.5 and not self._notes.erases:
                    await self.persist(partial(request, url=url, message=message, key=message["id"]))
                else:
                    with suppress(*UNAVAILABLE):  # Without a key, trying again could send it twice.
                        await request(await self._cluster.runtime(), url, message, None)
            if message["id"] in self._notes.acknowledged:
                order.append(message["id"])

    async def deliver(self, url, new_message, type):
        """Send new messages until one is acknowledged."""
        with suppress(EntityKilled, EntityNotFound):
            await self.persist(lambda runtime: self._send(runtime, url, new_message(), None, type))

    async def _send(self, runtime, url, message, key, type=None):
        run = await runtime.send(url, message, type=type, idempotency_key=key)
        self._notes.acknowledged.add(message["id"])
        is_durable = any(event.key == run for event in self._disk.log.get(url, ()))
        self._notes.require(is_durable, f"{message['id']} was acknowledged before it was durable")
        if self._cancels and type is None and self._random.random() < 0.5:
            await asyncio.sleep(self._random.choice([0, 0.01, 0.05]))
            self._notes.cancelled.add(run)
            with suppress(EntityNotFound):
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

    async def pause_and_resume(self):
        if self._random.random() < 0.2:
            url = self._random.choice(ACTORS)
            for order in (Runtime.pause, Runtime.resume):
                await asyncio.sleep(self._random.choice([0.01, 0.05, 0.2]))
                self._notes.paused = True
                with suppress(EntityNotFound, EntityKilled):
                    await self.persist(partial(order, url=url))

    async def browse(self):
        for _ in range(self._random.randint(0, 6)):
            await asyncio.sleep(self._random.expovariate(10))
            gc.collect(0)
            with suppress(*UNAVAILABLE):
                await self.read(await self._cluster.runtime(), self._random.choice(ACTORS))

    async def read(self, runtime, url):
        """A view must be the log's at some moment between the question and the answer."""
        before = len(self._disk.log.get(url, ()))
        try:
            seen = [row["key"] for row in (await runtime.read(url)).marks]
        except EntityNotFound:
            seen = []
        marks, is_faithful = {}, before == 0 and not seen
        for event in self._disk.log.get(url, ()):
            marks = {} if event.op == "erase" else {**marks, event.key: None} if event.type == MARK else marks
            is_faithful = is_faithful or (event.offset >= before and seen == list(marks))
        self._notes.require(is_faithful, f"a view of {url} held {seen}, but its log {list(marks)}")

    async def replay(self, runtime):
        report = await runtime.history.replay_all()
        is_whole = self._notes.erases or not report.not_replayable
        self._notes.require(report.matches and is_whole, f"a replay differs: {report}")
