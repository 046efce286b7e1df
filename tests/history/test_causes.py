"""Why a row is as it is, what each wake did, and which runs failed."""

import pytest

from entityrt import Collection, Registry, RowNotFound, Schema, UnknownCollection, WakeNotFound
from entityrt.history import states
from entityrt.history.results import jsonable
from entityrt.testing import TestRuntime


def chain_of(write):
    return [(link.entity, link.number, link.trigger.kind) for link in write.chain]


async def test_each_write_leads_back_to_its_outside_message(traded):
    stocked, sold = (await traded.history.why("db:stock", "items", "pen")).writes
    assert chain_of(stocked) == [("/supplier/s", 1, "message")]
    assert chain_of(sold) == [("/order/1/picker/p", 1, "message"), ("/order/1", 1, "message")]
    assert (sold.origin, sold.step, sold.chain[-1].trigger.payload) == ("outside", "pick", "pen")
    assert [(field.path, field.before, field.after) for field in sold.fields] == [("count", 5, 4)]
    assert sold.chain[0].trigger.sender_wake == sold.chain[1].wake


async def test_a_chain_passes_through_a_child_that_finished(traded):
    (write,) = (await traded.history.why("/order/1", "notes", "outcome")).writes
    assert chain_of(write) == [
        ("/order/1", 2, "child"),
        ("/order/1/picker/p", 1, "message"),
        ("/order/1", 1, "message"),
    ]


async def test_a_chain_passes_through_changes_and_silence(traded):
    await traded.call("/watcher/w")
    await traded.call("/supplier/s", {"key": "nib", "count": 1})
    await traded.advance(3600)
    _, changed, timed_out = (await traded.history.why("/watcher/w", "notes", "last")).writes
    assert chain_of(changed) == [("/watcher/w", 2, "changed"), ("/supplier/s", 3, "message")]
    assert chain_of(timed_out) == [("/watcher/w", 3, "timed_out"), ("/watcher/w", 1, "message")]


@pytest.mark.parametrize("key", ["timer", "daily"])
async def test_a_chain_passes_through_timers_to_the_wake_that_set_them(traded, key):
    await traded.call("/reminder/r", "set")
    await traded.advance(3 * 86400)
    write = (await traded.history.why("/reminder/r", "notes", key)).writes[-1]
    assert [link.trigger.type for link in write.chain] == [key, None]
    assert (write.chain[-1].trigger.payload, write.origin) == ("set", "outside")


async def test_a_chain_says_where_it_was_cut_or_history_is_gone(traded, monkeypatch):
    monkeypatch.setattr(states, "LONGEST_CHAIN", 1)
    assert (await traded.history.why("db:stock", "items", "pen")).writes[-1].origin == "cut"
    await traded.delete("/supplier/s")
    first = (await traded.history.why("db:stock", "items", "pen")).writes[0]
    assert (first.origin, first.chain[0].entity, first.chain[0].trigger) == ("gone", "/supplier/s", None)


async def test_a_limit_keeps_the_last_writes_and_counts_the_rest(traded):
    found = await traded.history.why("db:stock", "shop:item", "pen", limit=1)
    assert (found.collection, found.earlier, [write.value["count"] for write in found.writes]) == ("items", 1, [4])


async def test_an_unknown_collection_or_row_suggests_near_ones(traded):
    with pytest.raises(UnknownCollection, match="Did you mean 'items'"):
        await traded.history.why("db:stock", "item", "pen")
    with pytest.raises(RowNotFound, match="Did you mean 'pen'"):
        await traded.history.why("db:stock", "items", "pens")


async def test_a_wake_tells_its_cause_steps_writes_and_response(traded):
    (wake,) = [wake async for wake in traded.history.wakes("/order/1/picker/p")]
    assert (wake.number, wake.status, wake.response, wake.trigger.sender) == (1, "completed", "picked pen", "/order/1")
    assert [(step.name, step.status) for step in wake.steps] == [("pick", "completed")]
    assert [(write.stream, write.value) for write in wake.writes] == [("db:stock", {"key": "pen", "count": 4})]
    assert jsonable(wake)["steps"][0]["started"] == "2030-01-01T00:00:00Z"


async def test_a_wake_is_found_by_number_or_id(traded):
    first, second = [wake async for wake in traded.history.wakes("/order/1")]
    for name in (2, "2", -1, "last", second.id, second.id[:10]):
        assert await traded.history.wake("/order/1", name) == second
    assert await traded.history.wake("/order/1", second.id, near=second.first_offset) == second
    assert await traded.history.wake("/order/1", -2) == first
    for name in (0, 3, -3, "", "feedfacefeed"):
        with pytest.raises(WakeNotFound, match="from 1 to 2"):
            await traded.history.wake("/order/1", name)


async def test_failures_come_newest_first_with_their_message_and_traceback(traded):
    await traded.call("/order/3", "cap")
    newest, oldest = await traded.history.failures()
    assert (newest.entity, newest.trigger.payload, oldest.trigger.payload) == ("/order/3/picker/p", "cap", "nib")
    assert "raise Fatal" in oldest.error.traceback
    assert await traded.history.failures("/order/2") == [oldest]
    assert await traded.history.failures(limit=1) == [newest]
    assert await traded.history.failures(type="order") == []

    await traded.call("/supplier/s", {"key": "nib", "count": 1})
    await traded.retry(oldest.entity, oldest.run)
    assert [failure.retried for failure in await traded.history.failures()] == [False, True]


async def test_the_last_wake_is_the_last_wherever_the_search_begins(traded):
    last = await traded.history.wake("/supplier/s", 2)
    assert await traded.history.wake("/supplier/s", "last", near=last.first_offset) == last


async def test_a_step_starts_when_it_is_called_though_that_is_stored_later():
    registry = Registry()

    @registry.define("slow")
    async def slow(ctx):
        async def work():
            runtime.clock.advance(7)

        await ctx.commit()
        await ctx.step("work", work)

    async with TestRuntime(registry) as runtime:
        await runtime.call("/slow/a")
        (step,) = (await runtime.history.wake("/slow/a", 1)).steps
    assert (step.ended - step.started).total_seconds() == 7


async def test_a_key_looked_for_in_the_wrong_collection_is_pointed_to():
    class Desk(Schema):
        orders = Collection()
        refunds = Collection()

    registry = Registry()

    @registry.define("desk", state=Desk)
    async def desk(ctx):
        ctx.state.orders.insert({"key": "tea"})

    async with TestRuntime(registry) as runtime:
        await runtime.call("/desk/a")
        with pytest.raises(RowNotFound, match=r"no row 'tea' of refunds\. That key is in orders"):
            await runtime.history.why("/desk/a", "refunds", "tea")
