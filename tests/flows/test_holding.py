"""A request that is held or resumed goes on with its own state and items, and repeats no finished block."""

import pytest
from pydantic import BaseModel

from entityrt import Registry, RunFailed, Runtime
from entityrt.flows import Flow, Scope, sequencer


class Basket(BaseModel):
    total: int = 0


def checkout(calls, broken, **options):
    async def pay(input, ctx):
        calls.append("pay")
        await ctx.request.patch_state(total=40)

    async def ship(input, ctx):
        if broken:
            raise OSError("down")
        return ctx.request.state.total

    async def echo(input):
        return input

    actions = {"buy": sequencer("buy").step(pay).step(ship), "echo": echo}
    registry, flow = Registry(), Flow("shop", actions, request=Scope(Basket), **options)
    registry.add(flow)
    return registry, flow


@pytest.mark.parametrize("on_failure", ["hold", "fail"])
async def test_a_request_goes_on_with_its_state_its_items_and_its_events(location, on_failure):
    calls, broken = [], ["ship"]
    registry, flow = checkout(calls, broken, on_failure=on_failure)
    async with Runtime(registry, location) as runtime:
        session = flow.session(runtime, "s")
        request = await session.start("buy", "tea")
        other = await session.start("echo", "hello")
        await runtime.idle()
        broken.clear()
        if on_failure == "hold":
            assert (await runtime.history.entity(session.url)).status == "held"
            await runtime.resume(session.url)
        else:
            with pytest.raises(RunFailed):
                await request.result()
            assert await runtime.retry(session.url, request.id, resume=True) == request.id
        assert (await request.result(), await other.result(), calls) == (40, "hello", ["pay"])
        *_, item, ending = [event async for event in request.events()]
        assert (item.data["item"]["content"], ending.type) == (40, "request.completed")
        rows = await runtime.read(session.url)
        turns = [(item.turn, item.content) for item in rows.items if item.request_id == request.id]
        assert turns == [(turn, content) for turn in [1 + (on_failure == "fail")] for content in ("tea", 40)]
        assert not len(rows.request_fields)
        assert (replay := await runtime.replay(session.url)).matches, str(replay)
        assert await session.run("echo", "again") == "again"
