"""Nodes on one PostgreSQL whose handlers read a row of one db and then write it: four node processes beside one.

    python -m benchmarks.contention [--seconds 4] [same | different]

Each node has clients of its own and runs their entities. Beside the rate, it counts the work that was thrown away for
each write: commits that the store refused as stale, and executions that lost a conflict.
"""

import argparse
import asyncio
import json
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing

from entityrt import Collection, Context, Message, Registry, Runtime, Schema
from entityrt.log.backends import open_store
from entityrt.log.commits import Commit, Committed, Refusal
from tests.postgres.server import Server

CLIENTS = 32


class Count(Schema):
    totals = Collection()


async def add(ctx: Context) -> None:
    assert isinstance(ctx.wake, Message)
    totals = (await ctx.mkdb("shared", Count, exist_ok=True)).totals
    row = totals.get(ctx.wake.payload) or {"value": 0}
    totals.upsert({"key": ctx.wake.payload, "value": row["value"] + 1})


async def node(url: str, name: str, rows: str, clients: int, seconds: float) -> None:
    registry, counts, store = Registry(), Counter[str](), await open_store(url)
    registry.define(name)(add)
    commit = store.commit

    async def counting(commits: Sequence[Commit], node: int | None = None) -> list[Committed | Refusal]:
        results = await commit(commits, node)
        counts["stale"] += sum(isinstance(result, Refusal) for result in results)
        return results

    async def client(number: int, until: float) -> None:
        while time.perf_counter() < until:
            await runtime.call(f"/{name}/{number}", "n" if rows == "same" else f"{name}-{number}")
            counts["writes"] += 1

    store.commit = counting  # type: ignore[method-assign]
    async with Runtime(registry, store) as runtime:
        await runtime.call(f"/{name}/first", name)
        print("ready", flush=True)
        await asyncio.to_thread(sys.stdin.readline)
        counts.clear()
        started, cpu = time.perf_counter(), time.process_time()
        await asyncio.gather(*(client(number, started + seconds) for number in range(clients)))
        lost = runtime.node.metrics().conflicts[name]
        print(
            json.dumps({**counts, "lost": lost, "cpu": time.process_time() - cpu, "s": time.perf_counter() - started})
        )
    await store.close()


def measure(server: Server, nodes: int, rows: str, seconds: float) -> str:
    url, pipe = server.new_store(), subprocess.PIPE
    command = [sys.executable, "-m", "benchmarks.contention", rows, f"--seconds={seconds}", "--node", url]
    processes = [
        subprocess.Popen([*command, f"n{number}", str(CLIENTS // nodes)], stdin=pipe, stdout=pipe, text=True)
        for number in range(nodes)
    ]
    for process in processes:
        assert process.stdout
        assert process.stdout.readline() == "ready\n"
    for process in processes:
        assert process.stdin
        print(file=process.stdin, flush=True)
    reports = [json.loads(process.communicate()[0]) for process in processes]
    writes, stale, lost, cpu = (sum(report[key] for report in reports) for key in ("writes", "stale", "lost", "cpu"))
    return (
        f"{writes / max(report['s'] for report in reports):6,.0f} writes a second. For each: "
        f"{stale / writes:.2f} stale commits, {lost / writes:.2f} lost executions, {cpu / writes * 1000:.1f} ms of CPU"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", help="same or different; by default both")
    parser.add_argument("--seconds", type=float, default=4.0)
    parser.add_argument("--node", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.node:
        store_url, type_name, count = arguments.node
        asyncio.run(node(store_url, type_name, arguments.rows[0], int(count), arguments.seconds))
    else:
        with closing(Server()) as postgres:
            for kind in arguments.rows or ["same", "different"]:
                for size in (1, 4):
                    print(f"{kind} rows, {size} nodes: {measure(postgres, size, kind, arguments.seconds)}", flush=True)
