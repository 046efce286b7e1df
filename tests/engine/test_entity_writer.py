"""An entity that runs ahead of the disk, while others write to it and commits fail."""

import asyncio

import pytest

from entityrt import Runtime
from entityrt.testing import FaultyStore
from tests.parts import Gate, Tally, let_run, note, notes


@pytest.fixture
async def store(location, monkeypatch):
    monkeypatch.setattr("entityrt.engine.scheduler._PAUSE_AFTER_ERROR", 0)
    async with FaultyStore.open(location) as store:
        yield store


@pytest.fixture
def ending(registry):
    """Defines a type that notes each message. The wake for "held" ends when this gate opens."""
    gate = Gate()

    @registry.define("diary", state=Tally)
    async def diary(ctx):
        note(ctx, ctx.wake.payload)
        if ctx.wake.payload == "held":
            await gate.pass_through()

    return gate


def hold_next_commit(store, error=None):
    gate, commit = Gate(), store.commit

    async def held(*args):
        store.commit = commit
        await gate.pass_through()
        if error:
            raise error
        return await commit(*args)

    store.commit = held
    return gate


async def send_between_a_message_and_its_wakes_end(runtime, store, ending, error=None):
    await runtime.call("/diary/a", "first")
    await runtime.engine.wait_until_quiet()
    disk = hold_next_commit(store, error)
    call = asyncio.ensure_future(runtime.call("/diary/a", "held"))
    await disk.reached()
    await ending.reached()
    send = asyncio.ensure_future(runtime.send("/diary/a", "between"))
    await let_run()
    ending.open()
    await let_run()
    disk.open()
    return await asyncio.gather(call, send, return_exceptions=True)


async def test_a_message_that_lands_between_commits_made_ahead_is_taken(registry, store, ending):
    async with Runtime(registry, store) as runtime:
        await send_between_a_message_and_its_wakes_end(runtime, store, ending)
        await runtime.call("/diary/a", "last")
        assert await notes(runtime, "/diary/a") == ["first", "held", "between", "last"]


async def test_nothing_is_built_on_a_commit_that_failed_with_an_error_of_any_kind(registry, store, ending):
    async with Runtime(registry, store) as runtime:
        error, _ = await send_between_a_message_and_its_wakes_end(runtime, store, ending, MemoryError())
        assert isinstance(error, MemoryError)
        await runtime.call("/diary/a", "last")
        assert await notes(runtime, "/diary/a") == ["first", "between", "last"]


async def test_a_steps_result_is_not_stored_without_its_start(registry, store):
    body, disks = Gate(), []

    @registry.define("stepper")
    async def stepper(ctx):
        await ctx.commit()
        if not disks:
            disks.append(hold_next_commit(store, MemoryError()))
        await ctx.step("only", body.pass_through)

    async with Runtime(registry, store) as runtime:
        run = await runtime.send("/stepper/a")
        await body.reached()
        await disks[0].reached()
        disks[0].open()
        body.open()
        await runtime.response("/stepper/a", run)
        entries = [event.value async for event in runtime.events("/stepper/a") if event.type == "entityrt:journal"]
        assert [entry["kind"] for entry in entries] == ["start", "start", "result", "end"]
