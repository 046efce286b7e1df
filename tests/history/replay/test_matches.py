"""Unchanged code replays as a match, whatever it does, and sees what it saw."""

import asyncio

import anyio
import pytest

from entityrt import (
    ChildFinished,
    Fatal,
    OnChange,
    Retry,
    Runtime,
    StepFailed,
    UnknownType,
    WaitTimeout,
    db,
    open_history,
)
from entityrt.history.archive import StoreArchive
from entityrt.testing import TestRuntime
from tests.history import shop
from tests.history.replay.conftest import Rows, application, do_nothing


async def echo(value):
    await asyncio.sleep(0.001 * (hash(value) % 3))
    return value


async def fail():
    raise ValueError("no")


async def rows_and_messages(ctx):
    ctx.state.rows.upsert({"key": "a", "at": ctx.now().isoformat(), "id": str(ctx.uuid()), "n": ctx.random.random()})
    ctx.state.rows.insert({"key": "gone", "first": ctx.first_wake})
    ctx.state.rows.delete("gone")
    ctx.send("/other/o", ctx.idempotency_key)
    ctx.send("/other/o", "later", after=600)
    ctx.schedule("tick", ctx.wake.payload, cron="0 0 1 1 *")
    return len(ctx.state.rows)


async def nested_steps(ctx):
    async def outer():
        ctx.state.rows.upsert({"key": "inner", "value": await ctx.step("inner", echo, 1)})
        ctx.emit("progress", 1)

    ctx.emit("progress", 0)
    ctx.state.rows.upsert({"key": "before"})
    await ctx.step("outer", outer)
    await ctx.commit()
    return [ctx.state.rows.get("inner"), ctx.now().isoformat()]


async def parallel_steps(ctx):
    async def branch(name):
        for turn in range(2):
            ctx.state.rows.upsert({"key": f"{name}{turn}", "value": await ctx.step("work", echo, name)})
        shared = await ctx.mkdb(name, Rows, exist_ok=True)
        shared.rows.upsert({"key": "done", "after": len(ctx.state.rows)})

    async with anyio.create_task_group() as tasks:
        for name in "abc":
            tasks.start_soon(branch, name)
    return [row["key"] for row in ctx.state.rows]


async def a_race_between_steps(ctx):
    slow, quick = (
        asyncio.create_task(ctx.step("slow", anyio.sleep_forever)),
        asyncio.create_task(ctx.step("quick", echo, 1)),
    )
    await asyncio.wait([slow, quick], return_when=asyncio.FIRST_COMPLETED)
    slow.cancel()
    return quick.result()


async def atomics(ctx):
    shared = await ctx.mkdb("d", Rows, exist_ok=True)

    def count():
        shared.rows.upsert({"key": "n", "n": (n := (shared.rows.get("n") or {"n": 0})["n"] + 1)})
        return n

    try:
        await ctx.atomic(lambda: 1 / 0)
    except ZeroDivisionError:
        return await ctx.atomic(count)


async def children(ctx):
    if isinstance(ctx.wake, ChildFinished):
        return [ctx.wake.url, ctx.pending]
    asked = await ctx.spawn("other", "asked")
    asked.send("again")
    await asked.response()
    for name in "ab":
        await ctx.spawn("other", f"{name}{ctx.wake.payload}", wake="run_finished")
    await ctx.observe(asked, wake=OnChange())
    return "not yet"


async def a_wait_that_times_out(ctx):
    try:
        await ctx.wait_for("answer", timeout=86400)
    except WaitTimeout:
        return ctx.now().isoformat()


async def a_caught_failure(ctx):
    try:
        await ctx.step("fails", fail, retry=Retry(attempts=2))
    except StepFailed as failure:
        return failure.error


async def a_step_that_fails_for_good(ctx):
    ctx.state.rows.upsert({"key": "before"})
    await ctx.step("fine", echo, 1)
    await ctx.step("fails", fail)


async def a_handler_that_raises(ctx):
    ctx.state.rows.upsert({"key": "lost"})
    raise KeyError(object())


async def a_response_that_cannot_be_stored(ctx):
    return float("nan")


async def a_message_to_nobody(ctx):
    ctx.send("/other/o/other/unborn", 1)


@pytest.mark.parametrize(
    "handler",
    [
        do_nothing,
        rows_and_messages,
        nested_steps,
        parallel_steps,
        a_race_between_steps,
        atomics,
        children,
        a_wait_that_times_out,
        a_caught_failure,
        a_step_that_fails_for_good,
        a_handler_that_raises,
        a_response_that_cannot_be_stored,
        a_message_to_nobody,
    ],
)
async def test_unchanged_code_matches(record, replay, handler):
    await record(handler, 1, 2)
    report = await replay(handler, tree=True)
    assert (report.matches, report.differences, report.not_replayable) == (True, [], 0)
    assert report.replayed >= 2


async def test_a_wake_that_succeeded_at_its_second_attempt_matches(record, replay):
    outcomes = [ValueError("once"), "fine"]

    async def flaky():
        if isinstance(outcome := outcomes.pop(0), Exception):
            raise outcome
        return outcome

    async def handler(ctx):
        ctx.state.rows.insert({"key": "once"})
        return await ctx.step("flaky", flaky)

    await record(handler)
    assert (await replay(handler)).summary == "Match: 1 wake replayed."


async def test_a_wake_sees_a_shared_row_as_it_stood_though_it_was_overwritten_since(location):
    seen = []

    async def reader(ctx):
        seen.append((await ctx.observe(db("d", Rows))).rows.get("price")["value"])
        return seen[-1]

    async def writer(ctx):
        (await ctx.mkdb("d", Rows, exist_ok=True)).rows.upsert({"key": "price", "value": ctx.wake.payload})

    async with TestRuntime(application(reader, writer=writer), location) as runtime:
        for price in (1, 2):
            await runtime.call("/writer/w", price)
            await runtime.call("/it/x")
        await runtime.call("/writer/w", 3)
        assert (await runtime.replay("/it/x")).matches
    assert seen == [1, 2, 1, 2]


async def test_contended_writes_match_though_they_landed_on_newer_rows():
    async def bump(ctx):
        shared = await ctx.mkdb("d", Rows, exist_ok=True)
        if "blind" not in shared.rows:
            shared.rows.insert({"key": "blind", "n": 0})
        shared.rows.update("blind", lambda row: row.update(n=row["n"] + 1))
        if ctx.wake.payload:
            shared.rows.upsert({"key": "read", "n": (shared.rows.get("read") or {"n": 0})["n"] + 1})

    async with TestRuntime(application(bump)) as runtime:
        await asyncio.gather(*(runtime.call(f"/it/{number}", number % 2) for number in range(20)))
        assert (await runtime.history.replay_all()).summary == "Match: 20 wakes replayed."


async def test_a_replay_runs_no_step_and_writes_nothing(location):
    ran = []

    async def handler(ctx):
        ctx.emit("progress")
        ctx.send("/other/o", await ctx.step("outside", lambda: ran.append(1)))

    async with Runtime(application(handler), location) as runtime:
        await runtime.call("/it/x")
        await runtime.idle()
        archive = runtime.engine.services.store.archive
        before = await archive.last_txid()
        assert (await runtime.replay("/it/x")).matches
        assert (ran, await archive.last_txid()) == ([1], before)


async def test_a_failed_wake_replays_with_its_traceback(record, replay):
    async def handler(ctx):
        raise Fatal("the same again")

    await record(handler)
    (wake,) = (await replay(handler)).wakes
    assert wake.verdict == "match"
    assert 'raise Fatal("the same again")' in wake.error.traceback


async def test_a_parked_or_cancelled_wake_is_replayed_as_far_as_it_got(traded):
    await traded.send("/clerk/c", type="ask")
    await traded.idle()
    (wake,) = (await traded.replay("/clerk/c")).wakes
    assert (wake.verdict, wake.note) == ("match", "It has not ended, and was replayed as far as it has got.")
    await traded.cancel("/clerk/c")
    await traded.idle()
    (wake,) = (await traded.replay("/clerk/c")).wakes
    assert (wake.verdict, wake.note) == ("match", "It was cancelled, and was replayed as far as it got.")


async def test_a_whole_store_is_replayed_with_word_of_its_progress(traded):
    await traded.call("/watcher/w")
    await traded.call("/reminder/r")
    await traded.call("/order/3", "ink")
    await traded.advance(86400)
    heard = []
    report = await traded.history.replay_all(progress=lambda done, total: heard.append(done / total))
    assert report.summary == "Match: 17 wakes replayed."
    assert heard == sorted(heard)
    assert heard[0] < heard[-1] == 1
    assert (await traded.history.replay_all(type="order")).replayed == 6


async def test_a_wake_whose_inputs_were_deleted_is_not_replayable(traded):
    await traded.delete("/supplier/s", dbs=True)
    (wake,) = (await traded.replay("/order/1/picker/p")).wakes
    assert (wake.verdict, wake.note) == ("not replayable", "db:stock was deleted, and its history with it.")


async def test_after_pruning_replay_says_where_history_begins(traded):
    await traded.call("/clerk/c", "old")
    await traded.advance(86400)
    await traded.call("/clerk/c", "new")
    await traded.idle()
    await StoreArchive(traded.engine.services.store, traded.clock).prune(older_than=3600)
    report = await traded.replay("/clerk/c")
    first = (await traded.history.state("/clerk/c")).first + 1
    assert (report.matches, report.replayed) == (True, 1)
    assert f"The history of /clerk/c begins at offset {first}." in str(report)
    found = await traded.history.why("/clerk/c", "notes", "note")
    assert (found.history_begins, [field.before for field in found.writes[0].fields]) == (first - 1, ["old"])


async def test_the_wrong_application_is_refused_and_not_taken_for_a_match(traded):
    async with open_history(traded.engine.services.store, application(do_nothing)) as history:
        with pytest.raises(UnknownType, match="'order'"):
            await history.replay("/order/1")
        with pytest.raises(UnknownType, match="'order'"):
            await history.replay_all()


async def test_a_type_that_the_application_lacks_is_counted_and_named(traded):
    async with open_history(traded.engine.services.store, application(do_nothing, supplier=shop.supplier)) as history:
        report = await history.replay_all()
    assert report.summary == "Match: 2 wakes replayed. 6 not replayable."
    assert "no type 'picker'" in str(report)
