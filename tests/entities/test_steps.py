import threading
from datetime import date

import anyio
import pytest

from entityrt import InvalidDefinition, Retry, StepFailed
from entityrt.engine.commit import Committer
from tests.parts import AT_ONCE, ONCE, Gate, Tally, Total, let_run, note, until


@pytest.fixture
def run(registry, start):
    """Runs a function as the one wake of an entity, and returns its response."""

    async def run(handler, **options):
        registry.define("a", state=Tally, retry=ONCE)(handler)
        async with start(**options) as runtime:
            return await runtime.call("/a/1", None)

    return run


async def test_a_result_is_typed_by_returns_or_the_annotation_and_else_is_json(run):
    def annotated() -> list[Total]:
        return [Total(key="k")]

    async def handler(ctx):
        assert await ctx.step("annotated", annotated) == [Total(key="k")]
        assert await ctx.step("told", lambda: "2030-01-02", returns=date) == date(2030, 1, 2)
        return await ctx.step("bare", lambda: (date(2030, 1, 2),)) == ["2030-01-02"]

    assert await run(handler)


async def test_a_plain_function_runs_in_a_thread_and_its_writes_commit_with_its_result(run):
    async def handler(ctx):
        def body():
            note(ctx, "from a thread")
            return threading.get_ident()

        return await ctx.step("body", body) != threading.get_ident(), len(ctx.state.notes)

    assert await run(handler) == [True, 1]


async def test_a_step_is_tried_as_often_as_its_policy_says_and_keeps_only_its_last_writes(run):
    attempts = []

    async def handler(ctx):
        async def flaky():
            attempts.append(1)
            note(ctx, len(attempts))
            assert len(attempts) == 3

        await ctx.step("flaky", flaky, retry=AT_ONCE)
        return ctx.state.notes.to_list()

    assert await run(handler) == [{"key": 0, "value": 3}]


async def test_a_step_that_passes_its_timeout_fails(run):
    async def handler(ctx):
        with pytest.raises(StepFailed) as raised:
            await ctx.step("hang", anyio.sleep_forever, timeout=0.01)
        return raised.value.error_type

    assert await run(handler) == "TimeoutError"


async def test_an_atomic_that_raises_drops_its_writes_and_lets_the_error_through(run):
    async def handler(ctx):
        def overdraw():
            note(ctx, "spent")
            raise ArithmeticError("no funds")

        with pytest.raises(ArithmeticError, match="no funds"):
            await ctx.atomic(overdraw)
        return len(ctx.state.notes)

    assert await run(handler) == 0


async def test_a_call_in_place_of_a_function_is_explained(run):
    async def handler(ctx):
        with pytest.raises(InvalidDefinition, match="the function itself"):
            await ctx.step("sleep", anyio.sleep(0))
        with pytest.raises(InvalidDefinition, match="plain function"):
            await ctx.atomic(anyio.sleep_forever)
        return "went on"

    assert await run(handler) == "went on"


async def test_a_hundred_steps_run_at_once(run):
    everyone = threading.Barrier(100)

    async def handler(ctx):
        async with anyio.create_task_group() as group:
            for _ in range(100):
                group.start_soon(ctx.step, "meet", everyone.wait, 60)
        return everyone.broken

    assert await run(handler) is False


def test_the_pause_doubles_up_to_its_bound():
    assert [Retry(attempts=5, backoff=1, max_backoff=5).pause(failures) for failures in range(1, 6)] == [
        1,
        2,
        4,
        5,
        None,
    ]


async def test_an_object_that_is_called_types_the_result_as_a_function_does(run):
    class Counter:
        async def __call__(self, key) -> Total:
            return Total(key=key)

    async def handler(ctx):
        return await ctx.step("count", Counter(), "n") == Total(key="n")

    assert await run(handler) is True


async def test_a_retry_that_is_no_policy_is_refused_before_the_step_runs(run):
    ran = []

    async def handler(ctx):
        with pytest.raises(InvalidDefinition, match=r"`retry` of step 'send' must be a `Retry"):
            await ctx.step("send", ran.append, 1, retry=3)

    await run(handler)
    assert ran == []


@pytest.mark.parametrize("is_plain", [True, False])
async def test_a_body_does_not_begin_if_its_caller_is_cancelled_already(run, is_plain):
    begun, others = [], set(threading.enumerate())

    async def begin(value):
        begun.append(value)

    async def handler(ctx):
        await ctx.commit()
        await let_run()
        with anyio.move_on_after(0) as scope:
            await ctx.step("too late", begun.append if is_plain else begin, True)
        return scope.cancelled_caught

    assert await run(handler)
    for thread in set(threading.enumerate()) - others:
        if thread.name == "entityrt-step":
            thread.join()
    assert not begun


async def test_steps_in_a_row_take_one_trip_to_the_store_each(run, monkeypatch):
    monkeypatch.setattr("entityrt.log.writer._MAX_DELAY", 3600)
    trips, write = [], Committer.write
    monkeypatch.setattr(
        Committer, "write", lambda target, commits: trips.append(len(commits)) or write(target, commits)
    )

    async def handler(ctx):
        await ctx.commit()
        trips.clear()
        for _ in range(3):
            await ctx.step("thread", int)
        return trips

    assert await run(handler) == [2, 2, 2]


async def test_the_start_of_a_long_step_is_stored_while_it_runs(registry, start):
    gate = Gate()

    @registry.define("a")
    async def handler(ctx):
        await ctx.commit()
        await ctx.step("long", gate.pass_through)

    async with start() as runtime:
        run = await runtime.send("/a/1")
        await until(runtime, "/a/1", lambda event: event.op == "note" and event.value.get("step") == "/long#0")
        entries = [event.value async for event in runtime.events("/a/1") if event.type == "entityrt:journal"]
        assert [entry["kind"] for entry in entries] == ["start", "start"]
        gate.open()
        await runtime.response("/a/1", run)


async def test_a_body_begins_only_once_its_message_and_the_writes_before_it_are_durable(registry, start):
    async def stored(type):
        return len(await runtime.engine.services.store.read("/a/1", types=[type]))

    @registry.define("a", state=Tally)
    async def handler(ctx):
        if ctx.wake.payload == "look":
            mails = await ctx.step("first", stored, "entityrt:inbox")
            note(ctx, "between")
            return mails, await ctx.step("second", stored, "state:notes")
        return None

    async with start() as runtime:
        await runtime.call("/a/1", "be held")
        await runtime.engine.wait_until_quiet()
        assert await runtime.call("/a/1", "look") == [3, 1]


async def test_a_failure_is_known_by_its_class_and_not_by_the_name_of_that_class(run):
    mine, theirs = (type("Conflict", (LookupError,), {"__module__": module}) for module in ("mine", "theirs"))

    def book():
        raise mine("The seat is taken.")

    async def handler(ctx):
        with pytest.raises(StepFailed) as raised:
            await ctx.step("book", book)
        return type(raised.value).__name__, [raised.value.is_a(kind) for kind in (mine, LookupError, theirs)]

    assert await run(handler) == ["StepFailed", [True, True, False]]
