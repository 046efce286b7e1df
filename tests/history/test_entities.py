"""Listing entities, with their status."""

import asyncio

import pytest

from entityrt import InvalidValue, Retry, Runtime, open_history
from entityrt.history.listing import Tokens
from entityrt.limits import RUNAWAY_CHAIN
from entityrt.testing import TestRuntime


async def urls(history, **selection):
    return [entity.url for entity in (await history.entities(**selection)).entities]


async def test_each_parent_comes_just_before_its_children(traded):
    await traded.call("/order/1-b", "ink")
    assert (await urls(traded.history))[:4] == ["/order/1", "/order/1/picker/p", "/order/1-b", "/order/1-b/picker/p"]


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"type": "order"}, ["/order/1", "/order/2"]),
        ({"status": "failed"}, ["/order/2/picker/p"]),
        ({"parent": "/order/1"}, ["/order/1/picker/p"]),
        ({"under": "/order/1"}, ["/order/1", "/order/1/picker/p"]),
        ({"roots": True}, ["/order/1", "/order/2", "/supplier/s"]),
        ({"tags": ["aisle"], "status": "idle"}, ["/order/1/picker/p"]),
        ({"tags": ["aisle=3"]}, ["/order/1/picker/p", "/order/2/picker/p"]),
        ({"tags": ["aisle=4"]}, []),
    ],
)
async def test_filters(traded, selection, expected):
    assert await urls(traded.history, **selection) == expected


async def test_an_unknown_status_lists_the_known(traded):
    with pytest.raises(InvalidValue, match="idle, queued"):
        await traded.history.entities(status="asleep")


@pytest.mark.parametrize("limit", [1, 2, 5, 7])
async def test_pages_hold_every_entity_once(traded, limit):
    await traded.call("/order/1-b", "ink")
    seen, after = [], None
    while True:
        page = await traded.history.entities(limit=limit, after=after)
        assert 1 <= len(page.entities) <= limit
        seen += [entity.url for entity in page.entities]
        if (after := page.next) is None:
            break
    assert sorted(seen) == sorted(await urls(traded.history))
    assert len(seen) == 7


async def test_tokens_are_totalled_over_a_tree_even_past_the_page(traded):
    await traded.call("/order/1", "ink")
    (order,) = (await traded.history.entities(limit=1, tokens=True)).entities
    assert order.tokens == Tokens(10, 5)
    assert (await traded.history.entity("/order/2", tokens=True)).tokens == Tokens(0, 0)


async def test_status_and_backlog_follow_an_entity_through_its_life(traded):
    async def standing():
        await traded.idle()
        entity = await traded.history.entity("/clerk/c")
        return entity.status, entity.backlog, [question.name for question in entity.questions]

    await traded.send("/clerk/c", type="ask")
    await traded.send("/clerk/c", "next")
    assert await standing() == ("parked", 2, ["approval"])
    await traded.answer("/clerk/c", "approval", True)
    assert await standing() == ("idle", 0, [])
    await traded.pause("/clerk/c")
    await traded.send("/clerk/c", "kept")
    assert await standing() == ("paused", 1, [])
    await traded.kill("/clerk/c")
    assert await standing() == ("killed", 0, [])


async def test_work_under_way_is_running_and_with_no_process_it_is_queued(registry, location, clock):
    entered = asyncio.Event()

    @registry.define("boss")
    async def boss(ctx):
        await ctx.spawn("slow", "s", wake="run_finished")

    @registry.define("slow")
    async def slow(ctx):
        entered.set()
        await asyncio.Event().wait()

    @registry.define("flaky", retry=Retry(backoff=60))
    async def flaky(ctx):
        raise ValueError

    async def statuses(history):
        return [
            entity.status for entity in await history.describe(["/boss/b", "/boss/b/slow/s", "/flaky/f", "/no/one"])
        ]

    async with Runtime(registry, location, clock=clock, grace=0) as runtime:
        await runtime.send("/flaky/f")
        await anext(event async for event in runtime.events("/flaky/f", live=True) if event.offset > 1)
        await runtime.send("/boss/b")
        await entered.wait()
        assert await statuses(runtime.history) == ["waiting", "running", "retrying"]
    async with open_history(location) as history:
        assert await statuses(history) == ["waiting", "queued", "retrying"]


async def test_waking_each_other_or_spawning_for_ever_is_a_runaway_and_being_busy_is_not(registry, location):
    far_enough, enough_born, born = asyncio.Event(), asyncio.Event(), []

    @registry.define("ball")
    async def ball(ctx):
        ctx.send("/ball/b" if ctx.entity_url == "/ball/a" else "/ball/a", ctx.wake.payload + 1)
        if ctx.wake.payload > RUNAWAY_CHAIN + 10:
            far_enough.set()

    @registry.define("breeder")
    async def breeder(ctx):
        born.append(await ctx.spawn("offspring", str(ctx.uuid()), wake="run_finished"))

    @registry.define("offspring")
    async def offspring(ctx):
        if len(born) > RUNAWAY_CHAIN // 2 + 5:
            enough_born.set()
            await asyncio.Event().wait()

    @registry.define("busy")
    async def busy(ctx):
        if ctx.wake.payload == RUNAWAY_CHAIN + 10:
            await asyncio.Event().wait()

    async with TestRuntime(registry, location) as runtime:
        await asyncio.gather(*(runtime.send("/busy/b", number) for number in range(RUNAWAY_CHAIN + 20)))
        await runtime.send("/breeder/b")
        await enough_born.wait()
        await runtime.send("/ball/a", 0)
        await far_enough.wait()
    async with open_history(location) as history:
        flags = {entity.url: entity.runaway for entity in (await history.entities(roots=True)).entities}
    assert flags == {"/ball/a": True, "/ball/b": True, "/breeder/b": True, "/busy/b": False}
