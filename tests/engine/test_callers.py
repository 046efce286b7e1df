"""A message that is sent again under a stored idempotency key gets its run, whatever has happened since."""

import asyncio

import pytest

from entityrt import EntityKilled, Fatal, InboxFull

URL = "/box/a"


@pytest.fixture(autouse=True)
def box(registry):
    @registry.define("box")
    async def box(ctx):
        if ctx.wake.payload == "bad":
            raise Fatal("Bad.")
        return ctx.wake.payload


async def test_a_full_inbox_refuses_only_new_messages(start):
    async with start(work=False, max_inbox=1) as runtime:
        first, second = await asyncio.gather(*(runtime.send(URL, 1, idempotency_key="k") for _ in range(2)))
        assert await runtime.send(URL, 1, idempotency_key="k") == first == second
        with pytest.raises(InboxFull):
            await runtime.send(URL, 2, idempotency_key="other")


async def test_a_killed_entity_refuses_only_new_messages(start):
    async with start() as runtime:
        await runtime.call(URL, 1, idempotency_key="k")
        later = await runtime.send(URL, 2, after=3600, idempotency_key="later")
        await runtime.kill(URL)
        assert await runtime.call(URL, 1, idempotency_key="k") == 1
        assert await runtime.send(URL, 2, after=3600, idempotency_key="later") == later
        with pytest.raises(EntityKilled):
            await runtime.send(URL, 3, idempotency_key="other")


async def test_a_retry_that_is_asked_for_again_gives_its_run(start):
    async with start(max_inbox=1) as runtime:
        run = await runtime.send(URL, "bad")
        await runtime.idle()
        await runtime.pause(URL)
        again, at_once = await asyncio.gather(runtime.retry(URL, run), runtime.retry(URL, run))
        assert await runtime.retry(URL, run) == again == at_once
        await runtime.kill(URL)
        assert await runtime.retry(URL, run) == again
