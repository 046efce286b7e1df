"""Queries in a running application: among concurrent writers, at an offset, after a restart and in a replay."""

import asyncio

from pydantic import BaseModel

from entityrt import Collection, Registry, Runtime, Schema, db


class Task(BaseModel):
    key: str
    urgency: int
    owner: str | None = None


def application(indexes):
    registry, Board = Registry(), type("Board", (Schema,), {"tasks": Collection(Task, indexes=indexes)})

    @registry.define("planner")
    async def planner(ctx):
        tasks = (await ctx.mkdb("board", Board)).tasks
        for number in range(80):
            tasks.insert(Task(key=str(number), urgency=number // 2))

    @registry.define("picker")
    async def picker(ctx):
        tasks = (await ctx.observe(db("board", Board))).tasks

        def claim():
            (task,) = tasks.find({"owner": None}, order_by="-urgency", limit=1)
            tasks.update(task.key, owner=ctx.wake.payload)
            return task.key

        key = await ctx.atomic(claim)
        assert await ctx.step("in a thread", tasks.count, {"owner": ctx.wake.payload}) == 1
        return key

    return registry, db("board", Board)


async def test_each_task_is_claimed_once_and_an_index_can_be_added_or_removed_later(location):
    async with Runtime(application([])[0], location) as runtime:
        await runtime.call("/planner/a")
        planned = (await runtime.history.state("db:board")).offset
        assert await runtime.call("/picker/first", "first") == "78"
    registry, board = application([("owner", "urgency")])
    async with Runtime(registry, location) as runtime:
        claims = await asyncio.gather(*(runtime.call(f"/picker/{name}", name) for name in "abcdefghi"))
        assert sorted(claims) == [str(number) for number in range(70, 80) if number != 78]
        assert (await runtime.read(board)).tasks.count({"owner": None}) == 70
        assert (await runtime.read(board, at=planned)).tasks.count({"owner": None}) == 80
        assert (await runtime.replay("/picker/first")).matches
    async with Runtime(application([])[0], location) as runtime:
        assert (await runtime.replay("/picker/e")).matches
