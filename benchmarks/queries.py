"""What a query costs with an index, and what the index adds to a write and to a cold load."""

from pathlib import Path
from statistics import median

from pydantic import BaseModel

from benchmarks.workloads import Figures, check, serve, timed
from entityrt import Collection, Context, Registry, Runtime, Schema

URL = "/league/0"


class Player(BaseModel):
    key: str
    score: int


class Unindexed(Schema):
    players = Collection(Player)


class Indexed(Schema):
    players = Collection(Player, indexes=["score"])


async def league(ctx: Context[Indexed]) -> list[int] | None:
    """It adds a range of players, changes one player's score, returns the top ten scores, or does several of those."""
    order, players = ctx.wake.payload, ctx.state.players
    for number in range(*order.get("add", [0])):
        players.insert(Player(key=str(number), score=number))
    if "score" in order:
        players.update("0", score=order["score"])
    return [player.score for player in players.find(order_by="-score", limit=10)] if "top" in order else None


async def measure(folder: Path, rows: int, schema: type[Schema]) -> Figures:
    registry, store = Registry(), folder / "bench.db"
    registry.define("league", state=schema)(league)
    top = [*range(rows - 1, rows - 11, -1)]
    times: dict[str, list[float]] = {"top ten": [], "write": [], "write and top ten": [], "load": [], "first query": []}
    async with Runtime(registry, store) as runtime:
        for start in range(0, rows, 1000):
            await runtime.call(URL, {"add": [start, min(start + 1000, rows)]})
        for round in range(201 if schema is Indexed else 3):
            with timed(times["top ten"]):
                check(await runtime.call(URL, {"top": True}), top)
            with timed(times["write and top ten"]):
                check(await runtime.call(URL, {"score": -round, "top": True}), top)
        for round in range(500):
            with timed(times["write"]):
                await runtime.call(URL, {"score": -round})
    for _ in range(3):
        async with Runtime(registry, store) as runtime:
            with timed(times["first query"]):
                with timed(times["load"]):
                    await runtime.call(URL, {})
                check(await runtime.call(URL, {"top": True}), top)
    times["load and first query"] = times.pop("first query")
    return {f"ms, {name}": 1000 * median(each) for name, each in times.items()}


async def indexed(folder: Path, rows: int) -> Figures:
    return await measure(folder, rows, Indexed)


async def unindexed(folder: Path, rows: int) -> Figures:
    return await measure(folder, rows, Unindexed)


if __name__ == "__main__":
    serve(indexed, unindexed)
