"""An entity that is used, erased and made again under the same URL and idempotency key, and whose runs are retried."""

import asyncio
from contextlib import suppress

from entityrt import EntityNotFound, Fatal, QuestionClosed, RunFailed
from entityrt.entities.model.records import OpenQuestion

URL = "/shop/s"


async def shop(ctx):
    name, outside = ctx.wake.payload, ctx.settings["outside"]

    async def charge():
        outside.uses(f"the charge of {name} in run {ctx.run_id}", ctx.idempotency_key, ctx.uuid())

    await ctx.step("charge", charge)
    outside.uses(f"{name} in run {ctx.run_id}", ctx.idempotency_key, ctx.uuid())
    answer = await ctx.question(name, data=name, answer=str)
    outside.require(answer.startswith(f"{name} by"), f"question {name} was given the answer {answer!r}")
    clerk = await ctx.spawn("clerk", "c", initial_message=[name, ctx.run_id])
    return await clerk.response()


async def clerk(ctx):
    name, run = ctx.wake.payload

    async def pack():
        ctx.settings["outside"].uses(f"the packing of {name} in run {run}", ctx.idempotency_key, ctx.uuid())
        if ctx.settings["outside"].is_jammed(name, run):
            raise Fatal("jammed")

    await ctx.step("pack", pack)
    return name


class Shopper:
    """Each order has the same idempotency key, and so the same run id, because the shop is erased in between."""

    def __init__(self, random, disk, clients, notes):
        self._random = random
        self._disk = disk
        self._persist = clients.persist
        self._notes = notes
        self._orders = random.randint(2, 3) if "shop" in notes.features else 0

    async def work(self):
        for number in range(self._orders):
            await self._order(f"order {number}")

    async def _order(self, name):
        random, earlier = self._random, self._questions()
        self._notes.jammed[name] = None if random.random() < 0.4 else "no run"
        run = await self._persist(lambda runtime: runtime.send(URL, name, idempotency_key="order"))
        await asyncio.sleep(random.choice([0, 0.02, 0.1]))
        for id in earlier:
            with suppress(QuestionClosed):
                await self._persist(lambda runtime, id=id: runtime.answer(URL, id, "stale"))
                self._notes.require(False, f"a question of an erased shop took an answer during {name}")
        if random.random() < 0.7:
            await self._collect(name, run)
            if random.random() < 0.5:
                await self._persist(lambda runtime: runtime.prune(finished=0, type="shop"))
        if self._disk.log[URL][-1].op != "erase":
            with suppress(EntityNotFound):
                await self._persist(lambda runtime: runtime.delete(URL))

    async def _collect(self, name, run):
        try:
            response = await self._persist(lambda runtime: runtime.response(URL, run))
        except RunFailed as failure:
            self._notes.require("jammed" in str(failure), f"{name} failed: {failure}")
            again = await self._persist(lambda runtime: runtime.retry(URL, run))
            response = await self._persist(lambda runtime: runtime.response(URL, again))
        self._notes.require(response == name, f"the response of {name} is {response!r}")

    def _questions(self):
        return list({event.key: None for event in self._disk.log.get(URL, ()) if event.type == OpenQuestion.TYPE})
