"""Trees share a node: a large one delays another by a turn, not by its size."""

import asyncio

import pytest

from entityrt import Message, Runtime
from entityrt.engine import concurrency
from tests.parts import Gate


@pytest.fixture
def children(registry):
    """Defines a parent that spawns as many children as it is told. They wait at `gate`, and are counted in `done`."""

    class Children:
        gate, done = Gate(expected=6), 0

    @registry.define("task")
    async def task(ctx):
        if ctx.parent:
            await Children.gate.pass_through()
            Children.done += 1
        return Children.done

    @registry.define("batch")
    async def batch(ctx):
        if isinstance(ctx.wake, Message):
            for number in range(ctx.wake.payload):
                await ctx.spawn("task", str(number), initial_message=1)

    return Children


@pytest.mark.parametrize("from_another_process", [False, True])
async def test_a_call_does_not_wait_for_slow_children_that_fill_its_type(start, children, from_another_process):
    async with start(concurrency=8) as worker, start(work=False) as client:
        await worker.send("/batch/a", 100)
        await children.gate.reached()
        for number in range(3):
            assert await (client if from_another_process else worker).call(f"/task/{number}") == 0
        assert children.gate.arrivals == 6
        children.gate.open()
        await worker.idle()
    assert children.done == 100


async def test_the_store_gives_out_the_entities_of_two_trees_in_turns(registry, start, location, children):
    order = []

    @registry.define("serial", concurrency=1)
    async def serial(ctx):
        order.append(ctx.entity_url.split("/")[2])

    @registry.define("parent")
    async def parent(ctx):
        for number in range(30):
            await ctx.spawn("serial", str(number), initial_message=1)

    async with Runtime(registry, location) as runtime:
        await asyncio.gather(runtime.send("/parent/a"), runtime.send("/parent/b"))
        await runtime.idle()
    assert 10 <= order[:30].count("a") <= 20


async def test_no_turn_of_the_event_loop_starts_more_than_a_few_wakes(registry, start, clock):
    turn, turns = 0, []

    @registry.define("sleeper")
    async def sleeper(ctx):
        if ctx.wake.payload == "ring":
            turns.append(turn)
        else:
            ctx.send(ctx.entity_url, "ring", after=60)

    async with start(clock=clock) as runtime:
        await asyncio.gather(*(runtime.call(f"/sleeper/{number}") for number in range(200)))
        await runtime.idle()
        clock.advance(60)
        while len(turns) < 200:
            turn += 1
            await asyncio.sleep(0)
    assert max(map(turns.count, turns)) <= 2 * concurrency._STARTS_AT_ONCE
