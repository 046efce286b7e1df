"""entityrt's side of the workloads that the peers also run. Every setting is the default."""

import asyncio
from pathlib import Path

from pydantic import BaseModel

from benchmarks.workloads import WARM_UP, Figures, call_rate, check, megabytes, serve, timed, turn_times
from entityrt import Collection, Context, Message, Registry, Runtime, Schema, db


class Count(BaseModel):
    key: str
    value: int = 0


class Said(BaseModel):
    key: int
    text: str


class Counts(Schema):
    counts = Collection(Count)


class Chat(Schema):
    messages = Collection(Said)


SHARED = db("shared", Counts)
registry = Registry()


def add_one(row: Count) -> None:
    row.value += 1


@registry.define("counter", state=Counts)
async def counter(ctx: Context[Counts]) -> int:
    row = ctx.state.counts.get("n") or Count(key="n")
    add_one(row)
    ctx.state.counts.upsert(row)
    return row.value


@registry.define("adder")
async def adder(ctx: Context) -> None:
    if ctx.wake == Message("make"):
        (await ctx.mkdb(SHARED.id, Counts)).counts.insert(Count(key="n"))
    else:
        (await ctx.observe(SHARED)).counts.update("n", add_one)


@registry.define("parent", state=Counts)
async def parent(ctx: Context[Counts]) -> int | None:
    if isinstance(ctx.wake, Message):
        for number in range(ctx.wake.payload):
            await ctx.spawn("counter", str(number), wake="run_finished")
    else:
        ctx.state.counts.insert(Count(key=ctx.wake.url, value=ctx.wake.response))
    return None if ctx.pending else sum(row.value for row in ctx.state.counts)


@registry.define("chat", state=Chat)
async def chat(ctx: Context[Chat]) -> int:
    ctx.state.messages.insert(Said(key=len(ctx.state.messages), text=ctx.wake.payload))
    return len(ctx.state.messages)


async def one_client(folder: Path, calls: int) -> Figures:
    async with Runtime(registry, folder / "bench.db") as runtime:
        figures = await call_rate(lambda client: runtime.call("/counter/0"), 1, calls)
        return figures | {"commits a call": sum(runtime.engine.services.metrics.commits.counts) / (WARM_UP + calls)}


async def many_clients(folder: Path, calls: int) -> Figures:
    async with Runtime(registry, folder / "bench.db") as runtime:
        return await call_rate(lambda client: runtime.call(f"/counter/{client}"), 100, calls)


async def shared_row(folder: Path, calls: int) -> Figures:
    async with Runtime(registry, folder / "bench.db") as runtime:

        async def client(number: int) -> None:
            for _ in range(calls // 100):
                await runtime.call(f"/adder/{number}")

        await runtime.call("/adder/0", "make")
        with timed(times := []):
            await asyncio.gather(*map(client, range(100)))
        check((await runtime.read(SHARED)).counts.get("n"), Count(key="n", value=calls))
    return {"calls/s": calls / times[0]}


async def fan_out(folder: Path, children: int) -> Figures:
    async with Runtime(registry, folder / "bench.db") as runtime:
        await runtime.call("/parent/warm", 10)
        with timed(times := []):
            check(await runtime.call("/parent/0", children), children)
    return {"children/s": children / times[0]}


async def conversation(folder: Path, turns: int) -> Figures:
    async with Runtime(registry, folder / "bench.db") as runtime:
        figures = await turn_times(lambda text: runtime.call("/chat/0", text), turns)
    return figures | {"MB": megabytes(folder)}


async def five_blocks(folder: Path, requests: int) -> Figures:
    from entityrt.flows import Flow, handler, sequencer

    def increment(name: str):
        async def block(number: int) -> int:
            return number + 1

        block.__name__ = name
        return handler(block)

    pipeline = sequencer("five")
    for name in "abcde":
        pipeline = pipeline.step(increment(name))
    registry = Registry()
    registry.add(flow := Flow("five", actions={"run": pipeline}))
    async with Runtime(registry, folder / "bench.db") as runtime:
        session, counts = flow.session(runtime, "0", user_id="u"), iter(range(10**9))

        async def request(client: int) -> int:
            return await session.run("run", next(counts)) - 4

        return await call_rate(request, 1, requests)


if __name__ == "__main__":
    serve(one_client, many_clients, shared_row, fan_out, conversation, five_blocks)
