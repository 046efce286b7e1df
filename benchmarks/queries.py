"""What a query costs with an index, what the index adds to a write and a cold load, and a task board's rate.

    python -m benchmarks.queries [ROWS] [CLAIMS]

The workers stop after CLAIMS tasks, by default a tenth of the rows.

It reports the CPU time of the whole process, and the two sides of a ratio take turns, so a busy machine changes little.
"""

import asyncio
import gc
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import mean, median

from benchmarks.workloads import check
from entityrt import Collection, Context, Registry, Runtime, Schema, db
from registry.task_board import Task, TaskBoard, claim

FEW, WORKERS = 1000, 50


class Unindexed(Schema):
    tasks = Collection(Task)


def application(schema: type[Schema]) -> Registry:
    registry = Registry()

    @registry.define("clerk")
    async def clerk(ctx: Context) -> list[int] | None:
        """It adds tasks to a board, changes one task's urgency, returns the top ten urgencies, or does several."""
        order = ctx.wake.payload
        tasks = (await ctx.mkdb(order["board"], schema, exist_ok=True)).tasks
        for key, urgency in order.get("add", ()):
            tasks.insert(Task(key=key, title=f"Task {key}", urgency=urgency, run=ctx.run_id))
        if "urgency" in order:
            tasks.update(order["key"], urgency=order["urgency"])
        return [task.urgency for task in tasks.find(order_by="-urgency", limit=10)] if "top" in order else None

    @registry.define("picker")
    async def picker(ctx: Context) -> list[int]:
        board, claimed = await ctx.observe(db("many", TaskBoard)), []
        while len(claimed) < ctx.wake.payload and (task := await ctx.atomic(partial(claim, board, ctx.entity_url))):
            claimed.append(task.urgency)
        return claimed

    return registry


class Boards:
    """A small board and a large one in one store, and the CPU times that have been measured on them."""

    def __init__(self, store: Path, rows: int) -> None:
        self.store = store
        self.sizes = {"few": FEW, "many": rows}
        self.times: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        started = time.process_time()
        yield
        self.times[name].append(time.process_time() - started)

    async def top_ten(self, runtime: Runtime, board: str, **change: int) -> None:
        size = self.sizes[board]
        check(await runtime.call("/clerk/a", {"board": board, "top": True, **change}), [*range(size, size - 10, -1)])

    async def fill(self) -> None:
        """Task 0 is the least urgent. The others have the urgencies from 2 up to the board's size, in random order."""
        async with Runtime(application(TaskBoard), self.store) as runtime:
            for board, size in self.sizes.items():
                tasks = [*enumerate([1, *random.Random(0).sample(range(2, size + 1), size - 1)])]
                for start in range(0, size, 1000):
                    await runtime.call("/clerk/a", {"board": board, "add": tasks[start : start + 1000]})

    async def measure_loads_and_writes(self) -> None:
        for _ in range(2):
            for side, schema in {"without": Unindexed, "with": TaskBoard}.items():
                gc.collect()
                async with Runtime(application(schema), self.store) as runtime:
                    with self.timed(f"first query {side}"):
                        with self.timed(f"load {side}"):
                            await runtime.call("/clerk/a", {"board": "many"})
                        await self.top_ten(runtime, "many")
                    for turn in range(200):
                        with self.timed(f"write {side}"):
                            await runtime.call("/clerk/a", {"board": "many", "key": 0, "urgency": -turn})

    async def measure_queries_and_claims(self, each: int) -> float:
        """Return the seconds, by the wall clock, that the workers took to claim `each` tasks each."""
        async with Runtime(application(TaskBoard), self.store) as runtime:
            for turn in range(150):
                for board in self.sizes:
                    with self.timed(f"top {board}"):
                        await self.top_ten(runtime, board)
                    with self.timed(f"write and top {board}"):
                        await self.top_ten(runtime, board, key=0, urgency=-turn)
                    tasks = (await runtime.read(db(board, TaskBoard))).tasks
                    with self.timed(f"find {board}"):
                        tasks.find(order_by="-urgency", limit=10)
            await runtime.call("/clerk/a", {"board": "many", "key": 0, "urgency": 1})
            started = time.perf_counter()
            with self.timed("claims"):
                claims = await asyncio.gather(*(runtime.call(f"/picker/{number}", each) for number in range(WORKERS)))
            most_urgent = range(self.sizes["many"], 0, -1)[: WORKERS * each]
            check(Counter(urgency for claimed in claims for urgency in claimed), Counter(most_urgent))
            return time.perf_counter() - started


RATIOS = [
    ("`find` of the top ten, against 1,000 rows", "find many", "find few", 2),
    ("A call that returns the top ten, against 1,000 rows", "top many", "top few", 2),
    ("A write and the top ten, against 1,000 rows", "write and top many", "write and top few", 2),
    ("A write, against no index", "write with", "write without", 1.25),
    ("A cold load, against no index", "load with", "load without", 2),
    ("A cold load and the first query, against no index", "first query with", "first query without", 2),
]


async def main(rows: int = 100_000, claims: int | None = None) -> None:
    each = min(claims or rows // 10, rows) // WORKERS
    with tempfile.TemporaryDirectory(prefix="entityrt-bench-") as folder:
        boards = Boards(Path(folder) / "bench.db", rows)
        await boards.fill()
        await boards.measure_loads_and_writes()
        seconds = await boards.measure_queries_and_claims(each)
    print(f"| on {rows:,} rows | CPU ms | against | ratio | goal |\n|---|---|---|---|---|")
    for title, ours, other, goal in RATIOS:
        cost, base = (1000 * median(boards.times[name]) for name in (ours, other))
        verdict = "met" if cost / base <= goal else "**missed**"
        print(f"| {title} | {cost:,.2f} | {base:,.2f} | {cost / base:.2f} | at most {goal}: {verdict} |")
    cpu = mean(boards.times["claims"])
    print(f"\n{WORKERS} workers claimed {WORKERS * each:,} tasks in {cpu:.1f} CPU-seconds, and {seconds:.1f} seconds.")


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:3])))
