import asyncio

import pytest

from entityrt import ChildFinished, Deadlock, EntityNotFound, Registry, RunFailed, Runtime
from entityrt.testing import TestRuntime


@pytest.fixture(params=["sqlite", "postgres"])
def shared_store(request, tmp_path):
    return str(tmp_path / "a.db") if request.param == "sqlite" else request.getfixturevalue("postgres_url")


async def forward(ctx):
    """Calls the first URL of its message with the rest, and says how that ended."""
    if not ctx.wake.payload:
        return "end"
    url, *rest = ctx.wake.payload
    try:
        return await ctx.call(url, rest)
    except Deadlock as error:
        return f"{ctx.entity_url}: {error}"


@pytest.mark.parametrize("max_idle", [0, 1000])
async def test_the_call_that_closes_a_cycle_raises_and_names_it(registry, start, max_idle):
    registry.define("n")(forward)
    async with start(max_idle=max_idle) as runtime:
        response = await runtime.call("/n/outside", ["/n/a", "/n/b", "/n/c", "/n/a"])
        assert response.startswith("/n/c: ")
        assert response.endswith(": /n/c -> /n/a -> /n/b -> /n/c.")
        await runtime.idle()
        assert (await runtime.history.replay_all()).matches
        assert len([wake async for wake in runtime.history.wakes("/n/a")]) == 1
        assert await runtime.call("/n/a", ["/n/b", "/n/c"]) == "end"


@pytest.mark.slow
async def test_of_two_nodes_that_close_a_cycle_at_once_only_one_raises(shared_store):
    registries, both = {"left": Registry(), "right": Registry()}, {id: asyncio.Barrier(2) for id in "012"}

    async def handler(ctx):
        if ctx.wake.payload:
            await both[ctx.entity_url[-1]].wait()
        return await forward(ctx)

    for type, registry in registries.items():
        registry.define(type)(handler)
    async with Runtime(registries["left"], shared_store) as left, Runtime(registries["right"], shared_store) as right:
        for id in both:
            await left.spawn("right", id)
            calls = left.call(f"/left/{id}", [f"/right/{id}"]), right.call(f"/right/{id}", [f"/left/{id}"])
            responses = await asyncio.gather(*calls)
            assert sorted("cycle" in response for response in responses) == [False, True]


@pytest.mark.parametrize("how", ["response", "run_finished"])
async def test_a_cycle_through_a_waiting_parent_is_found(registry, start, how):
    registry.define("n")(forward)

    @registry.define("parent")
    async def parent(ctx):
        if isinstance(ctx.wake, ChildFinished):
            return ctx.wake.response
        wake = "run_finished" if how == "run_finished" else None
        child = await ctx.spawn("n", "kid", initial_message=ctx.wake.payload, wake=wake)
        return None if wake else await child.response()

    async with start() as runtime:
        response = await runtime.call("/n/a", ["/parent/p", "/n/a"])
        assert response.endswith(": /parent/p/n/kid -> /n/a -> /parent/p -> /parent/p/n/kid.")
        called_back = await runtime.call("/parent/q", ["/parent/q"] if how == "response" else [])
        assert ("cycle" in called_back) is (how == "response")


async def test_a_cycle_that_was_left_unchecked_is_found_after_a_restart(registry, start, monkeypatch):
    registry.define("n")(forward)
    reached = asyncio.Event()

    async def hang_in_b(services, waiter):
        if waiter.url == "/n/b":
            reached.set()
            await asyncio.Event().wait()

    with monkeypatch.context() as patch:
        patch.setattr("entityrt.engine.deadlocks.end_cycles", hang_in_b)
        async with start(grace=0) as runtime:
            run = await runtime.send("/n/a", ["/n/b", "/n/a"])
            await reached.wait()
    async with start() as runtime:
        assert "cycle" in await runtime.response("/n/a", run)


@pytest.mark.parametrize("meanwhile", ["receives", "sleeps", "works", "calls"])
async def test_an_entity_that_may_yet_take_the_message_is_in_no_deadlock(registry, meanwhile):
    registry.define("n")(forward)

    @registry.define("slow")
    async def slow(ctx):
        await ctx.sleep(60)

    @registry.define("host")
    async def host(ctx):
        async def serve():
            match meanwhile:
                case "sleeps":
                    await ctx.sleep(60)
                case "works":
                    await ctx.step("work", asyncio.sleep, 0.15)
                case "calls":
                    await ctx.call("/slow/s")
            ctx.reply(await ctx.receive(), "served")
            await ctx.commit()

        return (await asyncio.gather(ctx.call("/n/b", [ctx.entity_url]), serve()))[0]

    async with TestRuntime(registry) as runtime:
        assert await runtime.call("/host/a") == "served"


async def test_a_report_does_not_bring_back_a_deleted_caller_and_a_deleted_callee_reports(registry, start):
    registry.define("n")(forward)

    @registry.define("asker")
    async def asker(ctx):
        return await ctx.wait_for("word")

    @registry.define("impatient")
    async def impatient(ctx):
        await ctx.first(reply=ctx.call("/asker/late"), over=ctx.sleep(0))

    async with start() as runtime:
        await runtime.call("/impatient/i")
        runs = {id: await runtime.send(f"/n/{id}", [f"/asker/{id}"]) for id in ("caller", "callee")}
        await runtime.idle()
    async with start(work=False) as runtime:
        for url in ("/impatient/i", "/n/caller", "/asker/callee"):
            await runtime.delete(url)
        await runtime.answer("/asker/late", "word")
    async with start() as runtime:
        with pytest.raises(RunFailed, match="the entity was deleted"):
            await runtime.response("/n/callee", runs["callee"])
        await runtime.idle()
        assert await runtime.questions() == []
        for url in ("/impatient/i", "/n/caller", "/asker/callee"):
            with pytest.raises(EntityNotFound):
                await runtime.read(url)
        assert (await runtime.check()).ok
