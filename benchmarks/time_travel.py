"""Looking into a stream of a million events from the command line, beside one of a hundredth of that.

    python -m benchmarks.time_travel [--events 1000000] [--rounds 3] [--wakes 10000]

Each time is that of a whole process, from start to exit. The last line is for `affected`, on a history of its own in
which every wake has a view of the wrong row, and so must be replayed.
"""

import argparse
import asyncio
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from entityrt import Collection, Context, Message, Registry, Runtime, Schema

URL = "/ledger/l"
ROWS = 1000
WRITES_A_WAKE = 20
EVENTS_A_WAKE = WRITES_A_WAKE + 4
"""With the message, its removal, the journal entry and the outcome."""
SENT_AT_ONCE = 200
FACTS = 10
ANALYSTS = 101


class Ledger(Schema):
    accounts = Collection()


registry = Registry()


@registry.define("ledger", state=Ledger)
async def ledger(ctx: Context[Ledger]) -> None:
    assert isinstance(ctx.wake, Message)
    for number in range(ctx.wake.payload * WRITES_A_WAKE, (ctx.wake.payload + 1) * WRITES_A_WAKE):
        ctx.state.accounts.upsert({"key": str(number % ROWS), "write": number})


@registry.define("analyst", state=Ledger)
async def analyst(ctx: Context[Ledger]) -> None:
    """Copies the shared row that its message names, or creates the shared rows."""
    assert isinstance(ctx.wake, Message)
    shared = (await ctx.mkdb("facts", Ledger, exist_ok=True)).accounts
    if ctx.wake.payload is None:
        for key in range(FACTS):
            shared.insert({"key": str(key)})
    elif row := shared.get(ctx.wake.payload):
        ctx.state.accounts.upsert(row)


class Ran(NamedTuple):
    seconds: float
    megabytes: float
    output: str
    cpu_seconds: float


def record(store: Path, events: int) -> int:
    """Have a real runtime write the stream. Returns its head."""

    async def run() -> int:
        wakes = range(-(-events // EVENTS_A_WAKE))
        async with Runtime(registry, store) as runtime:
            for start in wakes[::SENT_AT_ONCE]:
                await asyncio.gather(*(runtime.call(URL, wake) for wake in wakes[start : start + SENT_AT_ONCE]))
            return (await runtime.history.entity(URL)).head

    return asyncio.run(run())


def record_readers(store: Path, wakes: int) -> None:
    async def run() -> None:
        async with Runtime(registry, store) as runtime:
            await runtime.call("/analyst/first", None)
            for start in range(0, wakes, SENT_AT_ONCE):
                numbers = range(start, min(start + SENT_AT_ONCE, wakes))
                await asyncio.gather(*(runtime.call(f"/analyst/{n % ANALYSTS}", str(n % FACTS)) for n in numbers))

    asyncio.run(run())


def measure_affected(store: Path, wakes: int) -> Ran:
    ran = entityrt(store, "affected", "db:facts", "accounts", 0, "--json", "--app", "benchmarks.time_travel:registry")
    assert [wake["possible"] for wake in json.loads(ran.output)["wakes"]] == [False] * len(range(0, wakes, FACTS))
    return ran


def entityrt(store: Path, *words: object) -> Ran:
    started, line = time.perf_counter(), [sys.executable, "-m", "entityrt", "--store", str(store), *map(str, words)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Ran(time.perf_counter() - started, megabytes, output, usage.ru_utime + usage.ru_stime)


def median(run: Callable[[], Ran], rounds: int) -> Ran:
    runs = [run() for _ in range(rounds)]
    return runs[-1]._replace(seconds=statistics.median(each.seconds for each in runs))


def measure(store: Path, head: int, rounds: int) -> dict[str, Ran]:
    middle, export = head // 2, store.with_suffix(".jsonl")
    ran = {
        "state --at the middle": median(lambda: entityrt(store, "state", URL, "--at", middle, "--json"), rounds),
        "log --from the middle": median(lambda: entityrt(store, "log", URL, "--from", middle, "-n", 1000), rounds),
        "log --from near the end": median(lambda: entityrt(store, "log", URL, "--from", head - 1000), rounds),
        "ps": median(lambda: entityrt(store, "ps"), rounds),
        "export": entityrt(store, "export", URL, export),
    }
    # Writes are numbered, so the rows at any offset must be the last thousand that the log has up to it.
    recent = entityrt(store, "log", URL, "--from", max(1, middle - 2 * ROWS), "-n", 2 * ROWS + 1, "--json").output
    events = [event for event in map(json.loads, recent.splitlines()) if int(event["headers"]["offset"]) <= middle]
    expected = {event["key"]: event["value"] for event in events if event["type"] == "state:accounts"}
    state = json.loads(ran["state --at the middle"].output)
    assert {row["key"]: row for row in state["collections"]["accounts"]}.items() >= expected.items()
    assert all(each.output.count("accounts") > 100 for name, each in ran.items() if name.startswith("log"))
    with export.open() as lines:
        assert sum(1 for _ in lines) > head
    return ran


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--wakes", type=int, default=10_000)
    options = parser.parse_args(arguments)

    results: dict[int, dict[str, Ran]] = {}
    # Recorded elsewhere, because a child's peak memory starts from that of the process that launched it.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as elsewhere:
        for events in (max(options.events // 100, 5000), options.events):
            store = Path(folder, f"{len(results)}.db")
            head = elsewhere.submit(record, store, events).result()
            results[head] = measure(store, head, options.rounds)
        elsewhere.submit(record_readers, store := Path(folder, "readers.db"), options.wakes).result()
        traced = measure_affected(store, options.wakes)

    (few, short), (many, long) = results.items()
    print(f"{'':24}{f'{few:,} events':>22}{f'{many:,} events':>22}{'time':>8}{'memory':>8}")
    for name in short:
        cells = "".join(f"{f'{ran.seconds:.2f} s, {ran.megabytes:.0f} MB':>22}" for ran in (short[name], long[name]))
        slower, larger = long[name].seconds / short[name].seconds, long[name].megabytes / short[name].megabytes
        print(f"{name:24}{cells}{slower:7.1f}x{larger:7.1f}x")
    cost = f"{traced.seconds:.1f} s ({traced.cpu_seconds:.1f} s of CPU), {traced.megabytes:.0f} MB"
    print(f"affected, over {options.wakes:,} wakes: {cost}")


if __name__ == "__main__":
    main()
