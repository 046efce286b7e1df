from entityrt.flows import Flow, handler
from entityrt.testing import TestRuntime
from tests.flows.running import registry_of


@handler()
async def book(city: str, ctx) -> list:
    await ctx.sleep(60)
    price = await ctx.call("/prices/a", city)
    return list(await ctx.first(seats=ctx.question(f"Seats at {price}?", answer=int), stop=ctx.receive("stop")))


async def test_a_block_sleeps_calls_and_asks_across_a_restart(tmp_path):
    registry = registry_of(flow := Flow("trips", actions={"book": book}))

    @registry.define("prices")
    async def prices(ctx):
        return len(ctx.wake.payload)

    async with TestRuntime(registry, tmp_path / "a.db") as runtime:
        await flow.session(runtime, "s", user_id="ada").start("book", "Rome", idempotency_key="once")
        await runtime.advance(60)
    async with TestRuntime(registry, tmp_path / "a.db", start=runtime.now) as runtime:
        (question,) = await runtime.questions()
        assert (question.prompt, question.audience) == ("Seats at 4?", "user")
        await runtime.answer(question.url, question.id, 2)
        session = flow.session(runtime, "s", user_id="ada")
        assert await session.run("book", "Rome", idempotency_key="once") == ["seats", 2]
        assert (await runtime.replay(session.url)).matches
