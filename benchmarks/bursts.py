"""What a burst of work costs: its CPU, the longest stall of the event loop, and the slowest unrelated call meanwhile.

    python -m benchmarks.bursts [workload ...]

Each workload runs at a tenth of its size too. A stall is the CPU time of the loop's thread between two of its turns,
so other programs on the machine do not lengthen it. They do lengthen the calls.
"""

import argparse
import asyncio
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from entityrt import Collection, Context, Message, OnChange, Registry, Runtime, Schema, db


class Board(Schema):
    posts = Collection()


registry = Registry()


@registry.define("task")
async def task(ctx: Context) -> None:
    if isinstance(ctx.wake, Message) and ctx.wake.payload == "observe":
        await ctx.observe(db("board", Board), wake=OnChange())


@registry.define("batch")
async def batch(ctx: Context) -> None:
    if isinstance(ctx.wake, Message):
        for number in range(ctx.wake.payload):
            await ctx.spawn("task", str(number), initial_message=1, wake="run_finished")


@registry.define("poster")
async def poster(ctx: Context) -> None:
    (await ctx.mkdb("board", Board, exist_ok=True)).posts.insert({"key": ctx.run_id})


async def fan_out(runtime: Runtime, size: int) -> Callable[[], Awaitable[object]]:
    return lambda: runtime.call("/batch/a", size)


async def observers(runtime: Runtime, size: int) -> Callable[[], Awaitable[object]]:
    await runtime.call("/poster/a")
    await asyncio.gather(*(runtime.call(f"/task/{number}", "observe") for number in range(size)))
    await runtime.idle()
    return lambda: runtime.call("/poster/a")


WORKLOADS = {"spawns": (fan_out, 10_000), "observers": (observers, 2000)}


async def measure(name: str, size: int, path: Path) -> tuple[float, float, list[float]]:
    """The CPU, the longest stall, and the duration of each call to another entity of the same type."""
    stall, calls = 0.0, []

    async def watch() -> None:
        nonlocal stall
        while True:
            before = time.thread_time()
            await asyncio.sleep(0.002)
            stall = max(stall, time.thread_time() - before)

    async def call() -> None:
        while True:
            await asyncio.sleep(0.1)
            before = time.perf_counter()
            await runtime.call(f"/task/other-{len(calls)}")
            calls.append(time.perf_counter() - before)

    async with Runtime(registry, path) as runtime:
        burst = await WORKLOADS[name][0](runtime, size)
        beside, started = [asyncio.create_task(watch()), asyncio.create_task(call())], time.process_time()
        await burst()
        await runtime.idle()
        for other in beside:
            other.cancel()
        return time.process_time() - started, stall, sorted(calls) or [0.0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workload", nargs="*", help="spawns or observers; by default both")
    for name in parser.parse_args().workload or WORKLOADS:
        for size in (WORKLOADS[name][1] // 10, WORKLOADS[name][1]):
            with tempfile.TemporaryDirectory() as folder:
                cpu, stall, calls = asyncio.run(measure(name, size, Path(folder, "bursts.db")))
            print(
                f"{size:6,} {name}: {cpu:.2f} s of CPU, longest stall {stall * 1000:.0f} ms, "
                f"calls {calls[len(calls) // 2] * 1000:.0f} ms at the median and {calls[-1] * 1000:.0f} ms at most"
            )


if __name__ == "__main__":
    main()
