"""`History.affected`: which wakes a write reached."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest

from entityrt import (
    Changed,
    Collection,
    DuplicateKey,
    Message,
    OnChange,
    Registry,
    Retry,
    RowNotFound,
    RunFailed,
    Schema,
    db,
    entity,
    open_history,
)
from entityrt.agents import current_context
from entityrt.testing import TestRuntime
from registry import registry as starter


class Facts(Schema):
    claims = Collection()


class Notes(Schema):
    notes = Collection()


FACTS = db("facts", Facts)
WRONG = {"key": "c7", "text": "wrong", "open": True}


async def editor(ctx):
    claims = (await ctx.mkdb("facts", Facts, exist_ok=True)).claims
    match ctx.wake.type, ctx.wake.payload:
        case "delete", key:
            claims.delete(key)
        case "update", fields:
            claims.update("c7", **fields)
        case _, row:
            claims.upsert(row)


async def idle(ctx):
    return None


def application(**handlers):
    registry = Registry()
    for name, handler in {"editor": editor, "idle": idle, **handlers}.items():
        registry.define(name, state=Notes, retry=Retry(attempts=2))(handler)
    return registry


@pytest.fixture
def start(location):
    return lambda **handlers: TestRuntime(application(**handlers), location)


async def write(runtime, payload=WRONG, type=None):
    await runtime.call("/editor/e", payload, type=type)
    return (await runtime.history.state(FACTS)).head


async def claims_of(ctx):
    return (await ctx.observe(FACTS)).claims


async def reached(history, at=None):
    """Each wake as "ENTITY NUMBER VIA", with a question mark if it is only possible."""
    found = await history.affected(FACTS, "claims", "c7", at=at)
    return [f"{wake.entity} {wake.number} {wake.via}{'?' * wake.possible}" for wake in found.wakes]


async def read(ctx):
    return (await claims_of(ctx)).get(ctx.wake.payload)


async def test_only_wakes_that_read_that_write_are_affected(start):
    async with start(reader=read) as runtime:
        await write(runtime, {"key": "c7", "text": "first"})
        await runtime.call("/reader/before", "c7")
        wrong = await write(runtime)
        await write(runtime, {"key": "c8"})
        await runtime.call("/reader/during", "c7")
        await runtime.call("/reader/other", "c8")
        await write(runtime, {"key": "c7", "text": "right"})
        await runtime.call("/reader/after", "c7")

        assert await reached(runtime.history, wrong) == ["/reader/during 1 row"]
        assert await reached(runtime.history, wrong + 1) == ["/reader/during 1 row"]
        assert await reached(runtime.history) == ["/reader/after 1 row"]
        (wake,) = (await runtime.history.affected("db:facts", "claims", "c7", at=wrong)).wakes
        assert (wake.wake, wake.response) == ((await runtime.history.wake("/reader/during", 1)).id, WRONG)
        with pytest.raises(RowNotFound, match="first write is at offset 2"):
            await reached(runtime.history, 1)


def insert_again(claims):
    with suppress(DuplicateKey):
        claims.insert({"key": "c7"})


USES = {
    "in": (lambda claims: "c7" in claims, True),
    "iterate": (lambda claims: claims.to_list(), True),
    "find it": (lambda claims: claims.find({"open": True}), True),
    "find others": (lambda claims: claims.find({"open": False}), False),
    "find the first": (lambda claims: claims.find(limit=1), False),
    "len": (len, True),
    "count it": (lambda claims: claims.count({"open": True}), True),
    "count others": (lambda claims: claims.count({"open": False}), False),
    "update by a function": (lambda claims: claims.update("c7", lambda row: row.update(open=False)), True),
    "update some fields": (lambda claims: claims.update("c7", open=False), True),
    "update all fields": (lambda claims: claims.update("c7", text="right", open=False), False),
    "replace and read": (lambda claims: claims.upsert({"key": "c7"}) or [claims.get("c7"), *claims], False),
    "delete": (lambda claims: claims.delete("c7"), False),
    "fail to insert": (insert_again, True),
}


@pytest.mark.parametrize("is_atomic", [False, True])
async def test_which_uses_of_a_collection_read_a_row(start, is_atomic):
    async def use(ctx):
        fn = partial(USES[ctx.wake.payload][0], await claims_of(ctx))
        return await ctx.atomic(fn) if is_atomic else fn()

    async with start(use=use) as runtime:
        await write(runtime, {"key": "c1", "open": False})
        for name, (_, is_read) in USES.items():
            wrong = await write(runtime)
            await runtime.call(f"/use/{name}", name)
            await write(runtime, {"key": "c7"})
            await write(runtime, "c7", "delete")
            assert await reached(runtime.history, wrong) == [f"/use/{name} 1 row"] * is_read, name


async def test_an_update_reaches_the_queries_whose_results_it_changed(start):
    async def use(ctx):
        return USES[ctx.wake.payload][0](await claims_of(ctx))

    async with start(use=use) as runtime:
        await write(runtime)
        await write(runtime, {"open": False}, "update")
        for name in ("len", "find it", "count it"):
            await runtime.call(f"/use/{name}", name)
        assert await reached(runtime.history) == ["/use/find it 1 row", "/use/count it 1 row"]


async def test_an_update_that_was_made_again_on_the_newer_row_read_it(start):
    opened, written = asyncio.Event(), asyncio.Event()

    async def slow(ctx):
        claims = await claims_of(ctx)
        opened.set()
        await written.wait()
        claims.update("c7", seen=True)

    async with start(slow=slow) as runtime:
        await write(runtime, {"key": "c7"})
        await runtime.send("/slow/s", None)
        await opened.wait()
        wrong = await write(runtime)
        written.set()
        await runtime.idle()
        assert await reached(runtime.history, wrong) == ["/slow/s 1 row"]


async def test_influence_passes_through_own_state_and_another_entitys(start):
    async def keeper(ctx):
        if ctx.wake.type == "copy":
            ctx.state.notes.upsert((await claims_of(ctx)).get("c7"))
        return ctx.state.notes.get(ctx.wake.payload)

    async def peek(ctx):
        return (await ctx.observe(entity("/keeper/k"))).state.notes.get(ctx.wake.payload)

    async with start(keeper=keeper, peek=peek) as runtime:
        await write(runtime)
        await runtime.call("/keeper/k", "x", type="copy")
        for key in ("other", "c7"):
            await runtime.call("/keeper/k", key)
            await runtime.call("/peek/p", key)
        assert await reached(runtime.history) == ["/keeper/k 1 row", "/keeper/k 3 row", "/peek/p 2 row"]
        found = await runtime.history.affected(FACTS, "claims", "c7")
        assert [wake.parent for wake in found.wakes] == [None, 0, 0]
        assert [(row.source, row.collection, row.value) for row in found.wakes[0].writes] == [
            ("/keeper/k", "notes", WRONG)
        ]


async def test_influence_passes_through_messages_timers_spawns_and_responses(start):
    async def boss(ctx):
        if isinstance(ctx.wake, Message) and ctx.wake.type is None:
            ctx.send("/idle/early", None)
            await ctx.commit()
            claim = (await claims_of(ctx)).get("c7")
            ctx.send("/idle/now", claim)
            ctx.send("/idle/later", claim, after=60)
            ctx.schedule("tick", after=120)
            await ctx.spawn("child", "c", claim, initial_message="args", wake="run_finished")

    async def child(ctx):
        return ctx.args if ctx.wake.payload == "args" else None

    async with start(boss=boss, child=child) as runtime:
        await write(runtime)
        await runtime.call("/boss/b", None)
        await runtime.advance(130)
        for message in ("nothing", "args"):
            await runtime.call("/boss/b/child/c", message)
        await runtime.call("/idle/now", None)
        assert sorted(await reached(runtime.history)) == [
            "/boss/b 1 row",
            "/boss/b 2 response",
            "/boss/b 3 timer",
            "/boss/b/child/c 1 spawn",
            "/boss/b/child/c 3 spawn",
            "/idle/later 1 timer",
            "/idle/now 1 message",
        ]
        first = (await runtime.history.affected(FACTS, "claims", "c7")).wakes[0]
        assert {(item.kind, item.to) for item in first.sent} == {
            ("message", "/idle/now"),
            ("timer", "/idle/later"),
            ("timer", "/boss/b"),
            ("spawn", "/boss/b/child/c"),
            ("message", "/boss/b/child/c"),
        }


async def test_influence_passes_through_calls_received_messages_and_replies(start):
    async def desk(ctx):
        ctx.reply(await ctx.receive(), "before")
        ctx.reply(await ctx.receive(), (await claims_of(ctx)).get("c7"))
        await ctx.wait_for("never")

    async def caller(ctx):
        ctx.send("/listener/l", await ctx.call("/desk/d"), type="heard")

    async def listener(ctx):
        await ctx.step("prepare", int)
        return [(await ctx.receive("heard")).payload, (await ctx.receive("heard")).payload]

    async with start(desk=desk, caller=caller, listener=listener) as runtime:
        await write(runtime)
        await runtime.send("/desk/d", None)
        await runtime.send("/listener/l", None)
        await runtime.call("/caller/first", None)
        await runtime.call("/caller/second", None)
        await runtime.idle()
        assert await reached(runtime.history) == ["/desk/d 1 row", "/caller/second 1 response", "/listener/l 1 message"]
        desk, _, listener = (await runtime.history.affected(FACTS, "claims", "c7")).wakes
        assert (desk.status, [(item.kind, item.value) for item in desk.sent]) == ("unfinished", [("reply", WRONG)])
        assert listener.steps == []


async def test_a_change_reaches_the_subscribers_that_it_woke(start):
    async def watcher(ctx):
        if not isinstance(ctx.wake, Changed):
            await ctx.observe(FACTS, wake=OnChange())

    async with start(watcher=watcher) as runtime:
        await write(runtime, {"key": "c1"})
        await runtime.call("/watcher/w", None)
        for row in ({"key": "c2"}, WRONG, {"key": "c3"}):
            await write(runtime, row)
            await runtime.idle()
        assert await reached(runtime.history) == ["/watcher/w 3 subscription"]


def through_the_context():
    return current_context().entity_url


async def test_a_steps_body_is_possible_only_if_it_is_not_pure_and_can_reach_a_handle(start):
    ran = []

    async def stepper(ctx):
        claims = await claims_of(ctx)
        match ctx.wake.payload:
            case "closure":
                ctx.send("/idle/i", await ctx.step("look", lambda: claims.get("c7")))
            case "argument":
                await ctx.step("look", len, claims)
            case "context":
                await ctx.step("look", through_the_context)
            case "no handle":
                await ctx.step("mail", lambda text: ran.append(text), "hello")
            case key:
                await ctx.step("look", lambda: claims.get(key), pure=True)

    async with start(stepper=stepper) as runtime:
        await write(runtime)
        for name in ("closure", "argument", "context", "no handle", "c7", "c8"):
            await runtime.call(f"/stepper/{name}", name)
            await runtime.idle()
        assert await reached(runtime.history) == [
            "/stepper/closure 1 row?",
            "/idle/i 1 message?",
            "/stepper/argument 1 row?",
            "/stepper/context 1 row?",
            "/stepper/c7 1 row",
        ]
        assert ran == ["hello"]


async def test_without_the_code_or_with_other_code_every_wake_with_the_view_is_possible(start, location):
    async with start(reader=read) as runtime:
        await write(runtime, {"key": "c8"})
        await runtime.call("/reader/before", "c7")
        await write(runtime)
        for key in ("c7", "c8"):
            await runtime.call(f"/reader/{key}", key)
    for registry in (None, application(reader=idle)):
        async with open_history(location, registry) as history:
            assert await reached(history) == ["/reader/c7 1 row?", "/reader/c8 1 row?"]
            assert bool((await history.affected(FACTS, "claims", "c7")).notes) == (registry is None)


async def test_a_failed_attempt_that_read_the_row_counts_and_so_does_a_retry_of_its_message(start):
    has_read, is_mended = asyncio.Event(), asyncio.Event()

    async def picky(ctx):
        if (await claims_of(ctx)).get(ctx.wake.payload) == WRONG:
            has_read.set()
            await is_mended.wait()
            raise ValueError("I do not believe it.")
        if ctx.wake.payload == "never":
            raise ValueError("I do not believe it.")

    async def relay(ctx):
        ctx.send("/picky/told", (await claims_of(ctx)).get("c7") and "never")

    async with start(picky=picky, relay=relay) as runtime:
        wrong = await write(runtime)
        await runtime.send("/picky/mended", "c7")
        await runtime.send("/picky/other", "never")
        await runtime.call("/relay/r", None)
        await has_read.wait()
        await write(runtime, {"key": "c7"})
        is_mended.set()
        await runtime.advance(60)
        (failed,) = await runtime.history.failures("/picky/told")
        with pytest.raises(RunFailed):
            await runtime.response("/picky/told", await runtime.retry("/picky/told", failed.run))
        assert (await runtime.history.wake("/picky/mended", 1)).status == "completed"
        assert sorted(await reached(runtime.history, wrong)) == [
            "/picky/mended 1 row",
            "/picky/told 1 message",
            "/picky/told 2 message",
            "/relay/r 1 row",
        ]


async def test_a_wake_that_began_before_the_write_is_reached_when_it_reads(start):
    async def patient(ctx):
        claims = await claims_of(ctx)
        await ctx.wait_for("go")
        return claims.get(ctx.wake.payload)

    async with start(patient=patient) as runtime:
        await write(runtime, {"key": "c8"})
        for key in ("c7", "c8"):
            await runtime.send(f"/patient/{key}", key)
        await runtime.advance(0)
        await write(runtime)
        assert await reached(runtime.history) == []
        for key in ("c7", "c8"):
            await runtime.answer(f"/patient/{key}", "go", None)
        await runtime.idle()
        assert await reached(runtime.history) == ["/patient/c7 1 row"]


async def test_a_failure_that_the_write_caused_reaches_the_runs_that_it_cancelled(start):
    async def boss(ctx):
        await ctx.spawn("waiter", "w", initial_message="wait", wake="run_finished")
        await ctx.wait_for("go")
        raise ValueError((await claims_of(ctx)).get("c7"))

    async def waiter(ctx):
        await ctx.wait_for("never")

    async with start(boss=boss, waiter=waiter) as runtime:
        await write(runtime)
        await runtime.send("/boss/b", None)
        await runtime.advance(0)
        await runtime.answer("/boss/b", "go", None)
        await runtime.advance(60)
        assert await reached(runtime.history) == ["/boss/b 1 row", "/boss/b/waiter/w 1 cancel"]


async def test_what_a_deleted_entity_left_behind_is_still_traced(start):
    async def relay(ctx):
        ctx.send(ctx.wake.payload, "/idle/end" if (await claims_of(ctx)).get("c7") else None)

    async with start(relay=relay) as runtime:
        await write(runtime)
        await runtime.call("/relay/kept", "/relay/told")
        await runtime.idle()
        await runtime.call("/relay/alone", "/idle/other")
        await runtime.idle()
        await runtime.delete("/relay/told")
        await runtime.delete("/relay/alone")
        assert await reached(runtime.history) == [
            "/relay/kept 1 row",
            "/relay/told None message",
            "/idle/end 1 message",
            "/relay/alone None unknown?",
            "/idle/other 1 message?",
        ]


async def test_a_row_whose_write_was_pruned_is_traced_from_where_history_begins(start):
    async with start(reader=read) as runtime:
        await write(runtime)
        await write(runtime, {"key": "c8"})
        await runtime.advance(3600)
        await write(runtime, {"key": "c9"})
        await runtime.prune(older_than=60)
        for key in ("c7", "c8"):
            await runtime.call(f"/reader/{key}", key)
        found = await runtime.history.affected(FACTS, "claims", "c7")
        assert "The write itself was pruned" in found.notes[0]
        assert [(wake.entity, wake.possible) for wake in found.wakes] == [("/reader/c7", False)]


async def test_an_argument_in_a_debate_is_traced_to_the_ruling_with_no_doubt(location):
    async with TestRuntime(starter, location) as runtime:
        ruling = await runtime.call("/debate/tabs", "Tabs or spaces?")
        found = await runtime.history.affected("db:debate-/debate/tabs", "arguments", "pro-3")
    assert [(wake.entity, wake.number, wake.possible) for wake in found.wakes] == [
        ("/debate/tabs", 6, False),
        ("/debate/tabs/worker/debate-con", 3, False),
        ("/debate/tabs", 7, False),
    ]
    assert (found.wakes[-1].response, [step.name for step in found.wakes[-1].steps]) == (ruling, ["model"])


async def test_a_resumed_run_goes_on_from_what_its_failed_wake_had_read(start):
    outage = [ConnectionError("The mail server is down.")] * 2

    def mail():
        if outage:
            raise outage.pop()

    async def sender(ctx):
        claim = (await claims_of(ctx)).get("c7")
        await ctx.step("mail", mail)
        ctx.send("/idle/i", claim)

    async with start(sender=sender) as runtime:
        wrong = await write(runtime)
        with pytest.raises(RunFailed) as failed:
            await runtime.call("/sender/s", None)
        await write(runtime, {"key": "c7"})
        await runtime.response("/sender/s", await runtime.retry("/sender/s", failed.value.run, resume=True))
        await runtime.idle()
        assert await reached(runtime.history, wrong) == ["/sender/s 1 row", "/sender/s 2 retry", "/idle/i 1 message"]
