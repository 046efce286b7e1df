import sys

import anyio
import pytest
from pydantic import BaseModel

from entityrt import Collection, InvalidArgs, InvalidDefinition, RunFailed, Schema, db
from entityrt.agents import ScriptedModel, ToolCall, events, tool
from entityrt.testing import VirtualClock
from tests.agents.world import echo_results, emitted, tool_results

WORKER = "/worker/w"


class Task(BaseModel):
    id: int
    title: str
    done: bool = False


class Tasks(Schema):
    tasks = Collection(Task, primary_key="id")
    notes = Collection()


TASKS = db("tasks", Tasks)


async def hire(runtime, **args):
    await runtime.call("/maker/a")
    await runtime.spawn("worker", "w", {"system_prompt": "Work.", **args})


@pytest.fixture(autouse=True)
def maker(world):
    @world.registry.define("maker")
    async def make(ctx):
        await ctx.mkdb("tasks", Tasks, exist_ok=True)


def offered(messages, info):
    return " ".join(tool.name for tool in info.function_tools)


async def test_its_tools_write_read_update_and_delete_rows(world):
    model = ScriptedModel(
        [ToolCall("write_tasks", {"id": id, "title": title}) for id, title in ((1, "a"), (2, "b"))],
        ToolCall("update_tasks", {"id": 1, "done": True}),
        ToolCall("delete_tasks", {"id": 2}),
        ToolCall("write_notes", {"key": "n", "anything": [1]}),
        [ToolCall("read_tasks"), ToolCall("read_tasks", {"id": 1})],
        "finished",
    )
    async with world.running(model) as runtime:
        await hire(runtime, shared_db=TASKS)
        assert await runtime.call(WORKER, "go") == "finished"
        shared = await runtime.read(TASKS)
    assert shared.tasks.to_list() == [Task(id=1, title="a", done=True)]
    assert shared.notes.to_list() == [{"key": "n", "anything": [1]}]
    row = {"id": 1, "title": "a", "done": True}
    assert [result.content for result in tool_results(model.requests[-1][-1:])] == [{"total": 1, "rows": [row]}, row]


@pytest.mark.parametrize(
    ("arguments", "total", "ids"),
    [
        ({}, 300, [*range(200, 300)]),
        ({"skip_newest": 298}, 300, [0, 1]),
        ({"where": {"done": True}, "limit": 2}, 100, [294, 297]),
        ({"where": '{"id__lt": 5}', "order_by": "-done, -id"}, 5, [3, 0, 4, 2, 1]),
        ({"where": {"done": False}, "order_by": "-id", "after": "298", "limit": 2}, 200, [296, 295]),
    ],
)
async def test_its_read_tool_filters_sorts_and_pages(world, arguments, total, ids):
    @world.registry.define("filler")
    async def fill(ctx):
        shared = await ctx.observe(TASKS)
        for id in range(300):
            shared.tasks.insert(Task(id=id, title="a", done=id % 3 == 0))

    async with world.running(model := ScriptedModel(ToolCall("read_tasks", arguments), "finished")) as runtime:
        await hire(runtime, shared_db=TASKS)
        await runtime.call("/filler/a")
        await runtime.call(WORKER, "go")
        assert (await runtime.replay(WORKER)).matches
    (result,) = tool_results(model.requests[-1][-1:])
    assert (result.content["total"], [row["id"] for row in result.content["rows"]]) == (total, ids)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (ToolCall("write_tasks", {"id": 2}), "title"),
        (ToolCall("write_tasks", {"id": 1, "title": "again"}), "DuplicateKey"),
        (ToolCall("update_tasks", {"id": 1, "done": "perhaps"}), "done"),
        (ToolCall("delete_tasks", {"id": 9}), "RowNotFound"),
        (ToolCall("drop_tasks"), "Unknown tool"),
        (ToolCall("read_tasks", {"where": {"titel": "a"}}), "Did you mean 'title'"),
        (ToolCall("read_tasks", {"where": "id > 1"}), "must be a dict"),
        (ToolCall("read_tasks", {"order_by": "id", "after": 9}), "no row 9"),
        (ToolCall("read_tasks", {"limit": "some"}), "`limit` must be"),
    ],
)
async def test_a_bad_call_goes_back_to_the_model_and_changes_nothing(world, call, error):
    async with world.running(
        ScriptedModel(ToolCall("write_tasks", {"id": 1, "title": "a"}), call, echo_results)
    ) as runtime:
        await hire(runtime, shared_db=TASKS)
        assert error in await runtime.call(WORKER, "go")
        assert (await runtime.read(TASKS)).tasks.to_list() == [Task(id=1, title="a")]


async def test_rows_are_validated_in_a_process_that_has_only_the_json_schema(world):
    async with world.running() as runtime:
        await runtime.call("/maker/a")
    script = f"""
import asyncio
from entityrt import Registry, Runtime, db
from entityrt.agents import ScriptedModel, ToolCall

async def main():
    calls = [ToolCall("write_tasks", row) for row in ({{"id": 1}}, {{"id": 2, "title": "b"}})]
    async with Runtime(Registry(), {str(world.store)!r}, model=ScriptedModel(calls, "done")) as runtime:
        await runtime.call(await runtime.spawn("worker", "w", {{"system_prompt": "", "shared_db": db("tasks")}}), "go")

asyncio.run(main())
"""
    await anyio.run_process([sys.executable, "-c", script])
    async with world.running() as runtime:
        assert (await runtime.read(TASKS)).tasks.to_list() == [Task(id=2, title="b")]


async def test_a_write_only_worker_is_offered_nothing_else(world):
    async with world.running(ScriptedModel(offered)) as runtime:
        await hire(runtime, shared_db=TASKS, write_only=True)
        assert await runtime.call(WORKER, "go") == "write_tasks write_notes"


async def test_it_gets_only_the_registered_tools_that_it_names(world):
    @tool(world.registry, requires_approval=True)
    async def launch(count: int) -> str:
        return f"launched {count}"

    @tool(world.registry)
    async def other() -> None: ...

    async with world.running(ScriptedModel(offered, ToolCall("launch", {"count": 2}), echo_results)) as runtime:
        await hire(runtime, tools=["launch"])
        assert await runtime.call(WORKER, "What can you do?") == "launch"
        run = await runtime.send(WORKER, "Do it.")
        await runtime.idle()
        (question,) = await emitted(runtime, events.QUESTION, WORKER)
        await runtime.answer(WORKER, question.value["name"], "yes")
        assert await runtime.response(WORKER, run) == "launched 2"
    with pytest.raises(InvalidDefinition, match="twice"):
        tool(world.registry)(other)


async def test_bad_args_and_unknown_tools_are_named(world):
    async with world.running() as runtime:
        with pytest.raises(InvalidArgs, match="systemPrompt"):
            await runtime.spawn("worker", "w", {"systemPrompt": "Work."})
        await hire(runtime, tools=["lunch"])
        with pytest.raises(RunFailed, match=r"No tool 'lunch'.*spawn_worker"):
            await runtime.call(WORKER, "go")


@pytest.mark.parametrize(("limit", "requests"), [({"max_requests": 3}, 3), ({"max_tokens": 1}, 1)])
async def test_its_limits_stop_a_loop(world, limit, requests):
    async with world.running(model := ScriptedModel(ToolCall("read_tasks"))) as runtime:
        await hire(runtime, shared_db=TASKS, **limit)
        with pytest.raises(RunFailed, match="UsageLimitExceeded"):
            await runtime.call(WORKER, "go")
    assert len(model.requests) == requests


async def test_it_can_delegate_to_workers_who_share_its_db_but_cannot_delegate(world):
    def reply(messages, info):
        if info.instructions == "Help.":
            return offered(messages, info)
        jobs = [{"name": name, "system_prompt": "Help.", "task": "go"} for name in "xy"]
        return echo_results(messages, info) or [ToolCall("spawn_worker", job) for job in jobs]

    async with world.running(ScriptedModel(reply)) as runtime:
        await hire(runtime, shared_db=TASKS, write_only=True, tools=["spawn_worker"])
        for _ in range(2):
            assert await runtime.call(WORKER, "go") == "write_tasks write_notes | write_tasks write_notes"


async def test_it_can_send_and_schedule(world):
    heard, clock = [], VirtualClock()

    @world.registry.define("ear")
    async def ear(ctx):
        heard.append(ctx.wake.payload)

    model = ScriptedModel(
        [
            ToolCall("send", {"url": "/ear/a", "message": "hello"}),
            ToolCall("schedule", {"name": "tick", "message": "Wake up.", "every_seconds": 60}),
        ],
        "set",
        ToolCall("unschedule", {"name": "tick"}),
        "stopped",
    )
    async with world.running(model, clock=clock) as runtime:
        await hire(runtime, tools=["send", "schedule", "unschedule"])
        await runtime.call(WORKER, "go")
        for _ in range(3):
            clock.advance(60)
            await runtime.idle()
    assert (heard, len(model.requests)) == (["hello"], 4)
    assert model.requests[2][-1].parts[0].content == "Wake up."
