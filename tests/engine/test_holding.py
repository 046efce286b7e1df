"""With `on_failure="hold"`, a wake that diverges or uses up its attempts is kept for an operator."""

import pytest

from entityrt import ChildFinished, EntityKilled, Fatal, InvalidDefinition, Registry, Retry, RunFailed, Runtime
from entityrt.testing import TestRuntime
from tests.parts import AT_ONCE

ORDER = "/order/1"


class Shop:
    """An application whose steps note their idempotency keys, and fail while their names are in `broken`."""

    def __init__(self):
        self.calls, self.broken = [], set()

    async def step(self, ctx, name):
        async def body():
            self.calls.append((name, ctx.idempotency_key))
            if name in self.broken:
                raise ConnectionError(f"{name} is down")
            return name

        return await ctx.step(name, body)

    def keys(self, name):
        return [key for each, key in self.calls if each == name]

    def app(self, *steps, **options):
        """An order that makes these steps. "?" asks a question, and "!" raises."""
        registry = Registry()

        @registry.define("order", retry=AT_ONCE, **options)
        async def order(ctx):
            for name in steps:
                if name == "!":
                    raise KeyError("a bug")
                await (ctx.question("Ship it?") if name == "?" else self.step(ctx, name))
            return ctx.wake.payload

        return registry


@pytest.fixture
def shop():
    return Shop()


async def status(runtime, url=ORDER):
    await runtime.idle()
    return (await runtime.history.entity(url)).status


async def test_a_wake_is_held_with_its_error_and_each_resume_gives_fresh_attempts(shop, location):
    app = shop.app("pay", "ship", on_failure="hold")
    shop.broken.add("ship")
    async with Runtime(app, location) as runtime:
        first, second = await runtime.send(ORDER, 1), await runtime.send(ORDER, 2)
        assert await status(runtime) == "held"
        (held,) = (await runtime.history.entities(status="held")).entities
        assert "ship is down" in held.error.message
        assert held.backlog == 2
        assert not await runtime.history.failures()
        assert runtime.node.metrics().holds["order"] == 1
    async with Runtime(app, location) as runtime:
        assert await status(runtime) == "held"
        assert len(shop.keys("ship")) == 3
        await runtime.resume(ORDER)
        assert await status(runtime) == "held"
        assert len(shop.keys("ship")) == 6
        assert len(set(shop.keys("ship"))) == 1
        shop.broken.clear()
        await runtime.resume(ORDER)
        await runtime.resume(ORDER)
        assert [await runtime.response(ORDER, run) for run in (first, second)] == [1, 2]
        assert len(shop.keys("pay")) == 2
        assert (replay := await runtime.replay(ORDER)).matches, str(replay)
        assert (await runtime.check()).ok


@pytest.mark.parametrize("changed", [("audit", "pay", "?", "ship"), ("pay",), ("pay", "!")])
async def test_a_wake_that_new_code_cannot_follow_goes_on_under_the_old_code_with_its_answer(shop, location, changed):
    old = shop.app("pay", "?", "ship")
    async with Runtime(old, location) as runtime:
        run = await runtime.send(ORDER, 1)
        await runtime.idle()
        (question,) = await runtime.node.store.questions()
    async with Runtime(shop.app(*changed), location, on_failure="hold") as runtime:
        await runtime.answer(ORDER, question.key, True)
        assert await status(runtime) == "held"
    async with Runtime(old, location) as runtime:
        assert await status(runtime) == "held"
        await runtime.resume(ORDER)
        assert await runtime.response(ORDER, run) == 1
        assert (replay := await runtime.replay(ORDER)).matches, str(replay)
    assert [name for name, _ in shop.calls] == ["pay", "ship"]


async def test_fatal_still_fails_and_a_type_can_opt_out(shop, registry):
    @registry.define("fatal")
    async def fatal(ctx):
        raise Fatal("No.")

    @registry.define("plain", on_failure="fail")
    async def plain(ctx):
        raise ValueError("No.")

    async with TestRuntime(registry, on_failure="hold") as runtime:
        for url in ("/fatal/1", "/plain/1"):
            with pytest.raises(RunFailed):
                await runtime.call(url)


def test_an_unknown_policy_is_refused(registry, shop):
    with pytest.raises(InvalidDefinition, match="on_failure"):
        shop.app(on_failure="keep")
    with pytest.raises(InvalidDefinition, match="on_failure"):
        Runtime(registry, on_failure="keep")


async def test_no_parent_is_told_and_no_child_is_cancelled(shop):
    registry = shop.app("?")

    @registry.define("desk", retry=Retry(attempts=2, backoff=60))
    async def desk(ctx):
        child = await ctx.spawn("order", "1", initial_message="tea")
        await shop.step(ctx, "file")
        return await child.response()

    @registry.define("office")
    async def office(ctx):
        await ctx.spawn("desk", "1", initial_message="go", wake="run_finished")
        return ctx.wake.response if isinstance(ctx.wake, ChildFinished) else None

    shop.broken.add("file")
    async with TestRuntime(registry, on_failure="hold") as runtime:
        run = await runtime.send("/office/1")
        assert await status(runtime, "/office/1/desk/1") == "held"
        assert await status(runtime, "/office/1") == "waiting"
        (question,) = await runtime.node.store.questions()
        await runtime.answer(question.stream, question.key, True)
        await runtime.idle()
        shop.broken.clear()
        await runtime.resume("/office/1/desk/1")
        assert await runtime.response("/office/1", run) == "tea"


async def test_resuming_a_wake_that_a_childs_failure_held_lets_the_child_go_on(shop):
    registry = shop.app("pay", "ship")

    @registry.define("desk", on_failure="hold")
    async def desk(ctx):
        return await (await ctx.spawn("order", "1", initial_message="tea")).response()

    shop.broken.add("ship")
    async with TestRuntime(registry) as runtime:
        run = await runtime.send("/desk/1")
        assert await status(runtime, "/desk/1") == "held"
        shop.broken.clear()
        await runtime.resume("/desk/1")
        assert await runtime.response("/desk/1", run) == "tea"
        assert (replay := await runtime.replay("/desk/1", tree=True)).matches, str(replay)
    assert len(shop.keys("pay")) == 1


async def test_cancel_pause_and_kill_work_on_a_held_wake_from_another_node(shop, location):
    app = shop.app("ship", on_failure="hold")
    shop.broken.add("ship")
    async with Runtime(app, location) as worker, Runtime(Registry(), location, work=False) as operator:
        runs = [await worker.send(ORDER, n) for n in range(4)]
        assert await status(worker) == "held"
        assert await operator.cancel(ORDER) == runs[:1]
        with pytest.raises(RunFailed, match="cancelled"):
            await operator.response(ORDER, runs[0])
        assert await status(worker) == "held"
        await operator.pause(ORDER)
        shop.broken.clear()
        await operator.resume(ORDER)
        assert await operator.response(ORDER, runs[3]) == 3
        shop.broken.add("ship")
        run = await worker.send(ORDER)
        assert await status(worker) == "held"
        await operator.kill(ORDER)
        with pytest.raises(RunFailed, match="killed"):
            await operator.response(ORDER, run)
        with pytest.raises(EntityKilled):
            await operator.resume(ORDER)
