"""A living process keeps its finished work while the store fails, and does none of it again."""

import asyncio
from collections import Counter

import pytest

from entityrt import Runtime, StoreError
from entityrt.log.backends import open_store
from entityrt.testing import FaultyStore
from tests.parts import SHARED, Gate, Tally, note, notes, with_shared


@pytest.fixture(params=["sqlite", "postgres"])
async def store(request, location, monkeypatch):
    monkeypatch.setattr("entityrt.engine.outages.LONGEST_STORE_PAUSE", 0.01)
    monkeypatch.setattr("entityrt.engine.scheduler._PAUSE_AFTER_ERROR", 0.01)
    where = request.getfixturevalue("postgres_url") if request.param == "postgres" else location
    async with FaultyStore.open(where) as store:
        store.where = where
        yield store


@pytest.fixture
def paid(registry):
    """Defines a type with two steps at once, whose bodies end when `paid.gate` opens, and counts their runs."""
    paid = Counter()
    paid.gate = Gate(expected=2)
    with_shared(registry, "n")

    @registry.define("payer", state=Tally)
    async def payer(ctx):
        shared = await ctx.observe(SHARED)

        async def pay(name):
            paid[name] += 1
            await paid.gate.pass_through()
            shared.notes.insert({"key": name, "value": name})
            return name

        note(ctx, await asyncio.gather(ctx.step("a", pay, "a"), ctx.step("b", pay, "b")))

    return paid


async def begin(runtime, paid):
    await runtime.call("/setup/db")
    run = await runtime.send("/payer/a")
    await paid.gate.reached()
    return run


async def finish(runtime, run):
    await runtime.response("/payer/a", run)
    assert await notes(runtime, "/payer/a") == [["a", "b"]]
    assert sorted(await notes(runtime, SHARED)) == ["a", "b"]


async def refused(store, call):
    """Return once the store has refused this call three more times."""
    sound, failures = getattr(store, call), asyncio.Queue()

    async def watched(*args):
        try:
            return await sound(*args)
        except StoreError as error:
            failures.put_nowait(error)
            raise

    setattr(store, call, watched)
    for _ in range(3):
        await failures.get()


@pytest.mark.parametrize(
    ("fault", "call"), [("refuse", "commit"), ("lose_acknowledgement", "commit"), ("refuse", "heads")]
)
async def test_results_wait_for_the_store_and_are_stored_once(registry, store, paid, fault, call):
    async with Runtime(registry, store) as runtime:
        run = await begin(runtime, paid)
        getattr(store, fault)(call)
        paid.gate.open()
        await refused(store, call)
        store.heal()
        await finish(runtime, run)
    assert paid == {"a": 1, "b": 1}


@pytest.mark.parametrize("is_taken_over", [False, True])
async def test_a_node_that_was_dismissed_uses_its_results_unless_another_took_over(
    registry, store, paid, is_taken_over
):
    other = await open_store(store.where)
    async with Runtime(registry, store, lease=0.5) as runtime:
        run = await begin(runtime, paid)
        store.refuse("*")
        paid.gate.open()
        await refused(store, "commit")
        await other.dismiss(store.nodes[0])
        if is_taken_over:
            async with Runtime(registry, other) as successor:
                await finish(successor, run)
        store.heal()
        await finish(runtime, run)
        while len(store.nodes) < 2:
            await asyncio.sleep(0.01)
        await runtime.idle()
        await finish(runtime, run)
    await other.close()
    assert paid == {"a": 1 + is_taken_over, "b": 1 + is_taken_over}


async def test_a_result_that_does_not_fit_holds_up_no_other_entity(registry, store):
    commit, is_full, bodies = store.commit, True, []

    async def with_little_room(commits, node):
        sizes = (len(record.data or "") for c in commits for part in c.appends.values() for record in part.records)
        if is_full and sum(sizes) > 50_000:
            raise StoreError("The disk is full.")
        return await commit(commits, node)

    @registry.define("writer")
    async def writer(ctx):
        async def text():
            bodies.append(ctx.wake.payload)
            return "x" * ctx.wake.payload

        return len(await ctx.step("text", text))

    store.commit = with_little_room
    async with Runtime(registry, store) as runtime:
        small = await runtime.send("/writer/small", 1, after=0.1)
        large = await runtime.send("/writer/large", 100_000)
        await refused(store, "commit")
        assert await runtime.response("/writer/small", small) == 1
        is_full = False
        assert await runtime.response("/writer/large", large) == 100_000
    assert sorted(bodies) == [1, 100_000]
