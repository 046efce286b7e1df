"""Several nodes on one store. Each is a Runtime here; test_crashes.py has them in processes of their own."""

import asyncio
from collections import Counter, defaultdict
from contextlib import AsyncExitStack

import pytest

from entityrt import Collection, OnChange, Registry, RunFailed, Runtime, Schema, db
from entityrt.engine import heartbeat
from tests.postgres.proxies import pooling_proxy

LIMIT = 2


class Tally(Schema):
    totals = Collection()


TALLY = db("tally", Tally)


class Cluster:
    """Nodes whose handlers tell where they ran, and wait at a gate when their message names one."""

    def __init__(self, url, stack):
        self.url = url
        self.gates = defaultdict(asyncio.Event)
        self.at_gates = Counter()
        self._stack = stack

    async def start(self, name, types=("job", "adder", "watcher"), **options):
        registry = Registry()
        for type in types:
            handler = getattr(self, type, self.job)
            registry.define(type, concurrency=LIMIT if type == "job" else None)(handler)
        runtime = Runtime(registry, self.url, settings={"node": name}, lease=600, **{"grace": 0, **options})
        return await self._stack.enter_async_context(runtime)

    async def job(self, ctx):
        node = ctx.settings["node"]
        if gate := ctx.wake.payload:
            self.at_gates[node] += 1
            try:
                await self.gates[gate].wait()
            finally:
                self.at_gates[node] -= 1
        return node

    async def adder(self, ctx):
        tally = await ctx.mkdb(TALLY.id, Tally, exist_ok=True)
        total = (tally.totals.get("n") or {"value": 0})["value"] + 1
        tally.totals.upsert({"key": "n", "value": total})
        return total

    async def watcher(self, ctx):
        tally = await ctx.observe(TALLY, wake=OnChange())
        self.gates[f"saw {tally.totals.get('n')['value']}"].set()


@pytest.fixture(autouse=True)
def quick_heartbeats(monkeypatch):
    """Nodes learn of each other within a moment, though no pause of a busy machine costs one its lease."""
    monkeypatch.setattr(heartbeat, "_BEATS_PER_LEASE", 2000)


@pytest.fixture(params=["direct", "pooled"])
async def cluster(request, postgres, postgres_url):
    async with AsyncExitStack() as stack:
        if request.param == "pooled":
            postgres_url = (await stack.enter_async_context(pooling_proxy(postgres, 8))).route(postgres_url)
        yield Cluster(postgres_url, stack)


direct = pytest.mark.parametrize("cluster", ["direct"], indirect=True)


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def test_any_node_serves_any_entity_which_stays_where_it_is_warm(cluster):
    nodes = [await cluster.start(name) for name in "abc"]
    assert {await node.call("/job/1") for node in nodes * 3} == {"a"}

    events = nodes[2].events("/job/1", live=True)
    run = await nodes[1].send("/job/1")
    assert await anext(event async for event in events if event.key == run)
    assert await nodes[2].response("/job/1", run) == "a"
    await events.aclose()


async def test_a_burst_through_one_node_fills_the_slots_of_all(cluster):
    nodes = [await cluster.start(name) for name in "abc"]
    calls = asyncio.gather(*(nodes[0].call(f"/job/{number}", "gate") for number in range(20)))
    await until(lambda: cluster.at_gates == dict.fromkeys("abc", LIMIT))
    cluster.gates["gate"].set()
    assert set(await calls) == set("abc")


@direct
async def test_a_node_that_joins_later_gets_a_share_of_entities_that_are_warm_elsewhere(cluster):
    first, urls = await cluster.start("a"), [f"/job/{number}" for number in range(12)]
    assert set(await asyncio.gather(*map(first.call, urls))) == {"a"}
    await cluster.start("b")
    await until(lambda: first.engine.scheduler.load.shared)

    calls = asyncio.gather(*(first.call(url, "gate") for url in urls))
    await until(lambda: cluster.at_gates == dict.fromkeys("ab", LIMIT))
    cluster.gates["gate"].set()
    assert set(await calls) == set("ab")


@direct
async def test_a_node_takes_only_the_types_that_it_has(cluster):
    old, new = await cluster.start("old", ["job"]), await cluster.start("new", ["job", "fresh"])
    assert await old.call("/fresh/1") == "new"

    await new.__aexit__(None)
    run = await old.send("/fresh/1")
    assert await old.call("/job/1") == "old"
    await cluster.start("newer", ["fresh"])
    assert await old.response("/fresh/1", run) == "newer"


async def test_cancel_and_pause_reach_a_wake_on_another_node(cluster):
    holder, other = await cluster.start("a"), await cluster.start("b")
    run = await holder.send("/job/1", "never")
    await until(lambda: cluster.at_gates["a"])
    await other.pause("/job/1")
    queued = await other.send("/job/1", "second")
    await other.cancel("/job/1", run)
    with pytest.raises(RunFailed, match="cancelled"):
        await other.response("/job/1", run)
    await other.idle()
    assert not cluster.at_gates.total()

    cluster.gates["second"].set()
    await other.resume("/job/1")
    assert await other.response("/job/1", queued) == "a"


@direct
async def test_a_draining_node_hands_over_all_but_its_running_wakes_at_once(cluster, clock):
    # With a lease and a grace that outlast the test, nothing moves by running out.
    leaving = await cluster.start("a", grace=600, clock=clock)
    await leaving.call("/job/idle")
    timer = await leaving.send("/job/timed", after=60)
    running = [await leaving.send(f"/job/{number}", "gate") for number in range(LIMIT)]
    await until(lambda: cluster.at_gates["a"] == LIMIT)
    queued = await leaving.send("/job/queued")
    drain = asyncio.ensure_future(leaving.__aexit__(None))
    staying = await cluster.start("b", clock=clock)

    assert await staying.call("/job/idle") == "b"
    assert await staying.response("/job/queued", queued) == "b"
    clock.advance(60)
    assert await staying.response("/job/timed", timer) == "b"
    cluster.gates["gate"].set()
    await drain
    assert await staying.response("/job/0", running[0]) == "a"
    assert await staying.call("/job/0") == "b"


async def test_entities_on_three_nodes_lose_no_update_and_an_observer_hears_the_last(cluster):
    nodes = [await cluster.start(name) for name in "abc"]
    await nodes[0].call("/adder/first")
    await nodes[0].call("/watcher/1")
    totals = await asyncio.gather(*(nodes[number % 3].call(f"/adder/{number}") for number in range(12)))
    assert sorted(totals) == list(range(2, 14))
    await cluster.gates["saw 13"].wait()
