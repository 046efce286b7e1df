"""`FaultyStore`, as an application's own tests would use it."""

import anyio
import pytest

from entityrt import InvalidValue, Runtime, StoreError
from entityrt.testing import FaultyStore
from tests.parts import Gate, Tally, let_run, note, notes

pytestmark = pytest.mark.usefixtures("diary")


@pytest.fixture
async def store(location):
    async with FaultyStore.open(location) as store:
        yield store


async def test_a_refused_commit_stores_nothing(registry, store):
    async with Runtime(registry, store) as runtime:
        store.refuse(times=1)
        with pytest.raises(StoreError, match="before-commit"):
            await runtime.send("/diary/a", "refused")
        assert await runtime.call("/diary/a", "taken") == 1


async def test_a_lost_acknowledgement_commits_once(registry, store):
    async with Runtime(registry, store) as runtime:
        store.lose_acknowledgement(times=1)
        with pytest.raises(StoreError, match="after-commit"):
            await runtime.call("/diary/a", "once", idempotency_key="k")
        assert await runtime.call("/diary/a", "once", idempotency_key="k") == 1


@pytest.mark.parametrize(("at", "kept"), [("before-commit", []), ("after-commit", ["cut off"])])
async def test_a_crash_keeps_just_what_had_been_committed(registry, start, location, at, kept):
    async with FaultyStore.open(location) as store, Runtime(registry, store, grace=0) as runtime:
        store.crash_once(at)
        with pytest.raises(StoreError, match="crash"):
            await runtime.send("/diary/a", "cut off")
    async with start() as runtime:
        await runtime.call("/diary/a", "next")
        assert await notes(runtime, "/diary/a") == [*kept, "next"]


async def test_a_call_does_not_overtake_a_message_that_its_node_has_not_heard_of_yet(registry, start, store):
    store.delay(3600, at="after-changes")
    async with Runtime(registry, store) as holder, start(work=False) as other:
        await holder.call("/diary/a", "first")
        await holder.engine.wait_until_quiet()
        await other.send("/diary/a", "second")
        await holder.call("/diary/a", "third")
        assert await notes(holder, "/diary/a") == ["first", "second", "third"]


async def test_a_point_that_does_not_exist_lists_those_that_do(store):
    with pytest.raises(InvalidValue, match="after-commit"):
        store.crash_once("during-commit")


async def test_an_atomic_that_is_still_queued_at_exit_runs_on_the_next_start(registry, start, store):
    gate = Gate()

    @registry.define("late", state=Tally)
    async def late(ctx):
        await ctx.commit()
        await gate.pass_through()
        await ctx.atomic(lambda: note(ctx, "once"))

    async with Runtime(registry, store, grace=0) as runtime:
        run = await runtime.send("/late/a")
        await gate.reached()
        store.delay(0.5, times=1)
        with anyio.move_on_after(0.01):
            await runtime.send("/diary/a", "holds up the writer")
        gate.open()
        await let_run()
    async with start() as runtime:
        await runtime.response("/late/a", run)
        assert await notes(runtime, "/late/a") == ["once"]


async def test_a_run_that_is_cancelled_twice_ends_once_and_no_row_is_inserted_twice(start):
    async with start(work=False) as runtime:
        run = await runtime.send("/diary/a", "cancelled")
        for _ in range(2):
            await runtime.cancel("/diary/a", run)
    async with start() as runtime:
        await runtime.idle()
        inserted = [
            (event.type, event.key) async for event in runtime.events("/diary/a") if event.operation == "insert"
        ]
        assert len(set(inserted)) == len(inserted)
        assert ("entityrt:outcome", run) in inserted
        assert await runtime.call("/diary/a", "next") == 1
