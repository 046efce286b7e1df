"""Recovery under other code or other timing: inputs, patches, and what a divergence says."""

import asyncio
from functools import partial

import pytest

from entityrt import Registry, RunFailed, Runtime
from tests.parts import ONCE

URL = "/job/a"


async def echo(value):
    return value


@pytest.fixture
def deploy(location):
    def deploy(handler):
        registry = Registry()
        registry.define("job", retry=ONCE)(handler)
        return Runtime(registry, location)

    return deploy


@pytest.fixture
def resume(deploy):
    """Parks a wake under one handler, and answers it under each of the others in turn."""

    async def resume(old, *new):
        async with deploy(old) as runtime:
            run = await runtime.send(URL)
            await runtime.idle()
        for handler in new:
            async with deploy(handler) as runtime:
                await runtime.answer(URL, "go")
                await runtime.idle()
        async with deploy(new[-1]) as runtime:
            return await runtime.response(URL, run)

    return resume


async def test_branches_that_come_in_another_order_keep_their_own_results(resume):
    async def fetch(delays, ctx):
        async def branch(name):
            await asyncio.sleep(delays[name])
            return await ctx.step("get", echo, await ctx.step("get", echo, name))

        results = await asyncio.gather(branch("a"), branch("b"))
        await ctx.wait_for("go")
        return results

    assert await resume(partial(fetch, {"a": 0, "b": 0.1}), partial(fetch, {"a": 0.1, "b": 0})) == ["a", "b"]


async def test_concurrent_steps_are_paired_by_input_first_and_then_by_order(resume):
    async def fetch(names, ctx):
        results = await asyncio.gather(*(ctx.step("get", echo, name) for name in names))
        await ctx.wait_for("go")
        return results

    assert await resume(partial(fetch, "abc"), partial(fetch, "xya")) == ["b", "c", "a"]


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("is_finished", [False, True])
async def test_another_input_is_a_difference_but_no_divergence(deploy, keep, is_finished):
    async def charge(amount, ctx):
        paid = await ctx.step("charge", lambda order, *_: order, {"amount": amount}, ctx, iter("ab"), keep_args=keep)
        await ctx.wait_for("go")
        return paid

    async with deploy(partial(charge, 5)) as runtime:
        run = await runtime.send(URL)
        if is_finished:
            await runtime.answer(URL, "go")
        await runtime.idle()
        assert (await runtime.replay(URL)).matches
    async with deploy(partial(charge, 7)) as runtime:
        (difference,) = (await runtime.replay(URL)).differences
        assert ("step 'charge'" in difference.text, "amount: 7" in difference.text) == (True, keep)
        assert (await runtime.replay(URL, inputs=False)).matches
        await runtime.answer(URL, "go")
        assert await runtime.response(URL, run) == {"amount": 5}


async def test_a_patch_is_off_along_the_old_record_and_on_after_it_in_every_later_recovery(resume, deploy):
    async def old(ctx):
        for _ in range(3):
            await ctx.wait_for("go")

    async def new(ctx):
        taken = []
        for _ in range(3):
            taken.append(ctx.patched("audit") and await ctx.step("audit", echo, True))
            await ctx.wait_for("go")
        return taken

    assert await resume(old, new, new, new) == [False, True, True]
    async with deploy(new) as runtime:
        assert (await runtime.replay(URL)).matches


async def test_a_divergence_names_the_record_the_new_call_and_its_line(resume):
    async def old(ctx):
        await ctx.wait_for("go")

    async def new(ctx):
        await ctx.step("audit", echo, 1)

    line = new.__code__.co_firstlineno + 1
    with pytest.raises(RunFailed, match=rf"'go'.*step 'audit' \(test_changed_code.py:{line}\).*ctx.patched"):
        await resume(old, new)


async def test_the_replay_of_a_parked_wake_follows_the_body_of_its_unfinished_step(deploy):
    ran = []

    async def job(audits, ctx):
        async def body():
            if audits:
                await ctx.step("audit", ran.append, 1)
            await ctx.wait_for("go")

        await ctx.step("outer", body)

    async with deploy(partial(job, False)) as runtime:
        await runtime.send(URL)
        await runtime.idle()
        assert (await runtime.replay(URL)).matches
    async with deploy(partial(job, True)) as runtime:
        assert "would not resume" in str(await runtime.replay(URL))
    assert ran == []
