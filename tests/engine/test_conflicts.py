"""Nodes that read and then write rows of one db throw little work away. Time is virtual."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from random import Random

import pytest

from entityrt import Registry, Runtime, db
from entityrt.log.commits import Refusal
from tests.parts import Tally
from tests.simulation import loop
from tests.simulation.disk import Disk

CLIENTS, CALLS = 24, 5


def contend(nodes, row_of):
    """Counts the handlers' executions and the stale commits, when each client adds to the row that `row_of` names."""
    counts = Counter()

    async def add(ctx):
        counts["executions"] += 1
        notes = (await ctx.mkdb("shared", Tally, exist_ok=True)).notes
        notes.upsert({"key": ctx.wake.payload, "value": (notes.get(ctx.wake.payload) or {"value": 0})["value"] + 1})

    def counting(commit):
        async def counted(*args):
            results = await commit(*args)
            counts["stale"] += sum(isinstance(result, Refusal) for result in results)
            return results

        return counted

    async def client(runtimes, number):
        for _ in range(CALLS):
            await runtimes[number % nodes].call(f"/type{number % nodes}/{number}", row_of(number))

    async def main():
        disk, runtimes = Disk(Random(1)), []
        disk.latency = 0.001
        async with AsyncExitStack() as running:
            for number in range(nodes):
                registry, store = Registry(), await disk.open()
                registry.define(f"type{number}")(add)
                store.commit = counting(store.commit)
                runtimes.append(await running.enter_async_context(Runtime(registry, store)))
            await runtimes[0].call("/type0/first", "first")
            counts.clear()
            await asyncio.gather(*(client(runtimes, number) for number in range(CLIENTS)))
            rows = (await runtimes[0].read(db("shared", Tally))).notes
            assert sum(row["value"] for row in rows) == 1 + CLIENTS * CALLS
        disk.close()

    loop.run(main, Random(1))
    return {name: counts[name] / (CLIENTS * CALLS) for name in ("executions", "stale")}


def test_writers_of_different_rows_on_four_nodes_waste_nothing():
    assert contend(4, str) == {"executions": 1, "stale": 0}


@pytest.mark.parametrize("nodes", [1, 4])
def test_a_writer_of_one_row_runs_about_twice_however_many_nodes_there_are(nodes):
    work = contend(nodes, lambda _: "n")
    assert work["executions"] < 2.5
    assert work["stale"] < 0.75
