import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
from pydantic_ai import Agent, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.capabilities import ProcessHistory, UseThreadExecutor
from pydantic_ai.durable_exec import JSON_CODEC
from pydantic_ai.models.function import FunctionModel

from entityrt import RunFailed
from entityrt.agents import Durability, ScriptedModel, ToolCall, ask, run_agent, runs
from tests.agents.world import URL, echo_results


@pytest.mark.parametrize("entry", ["run_agent", "run", "iter"])
async def test_each_plain_function_runs_in_a_daemon_thread_of_its_own(world, entry):
    threads = {}

    def note(kind, value):
        threads[kind] = threading.current_thread()
        return value

    def reply(messages, info):
        call = ToolCallPart("look" if len(messages) == 1 else info.output_tools[0].name, {})
        return note("model", ModelResponse([TextPart("."), call]))

    def look() -> str:
        return note("tool", "seen")

    def finish() -> str:
        return note("output", "done")

    capabilities = [ProcessHistory(lambda messages: note("processor", messages))]
    capabilities += [] if entry == "run_agent" else [Durability()]
    agent = Agent(FunctionModel(reply), tools=[look], output_type=finish, capabilities=capabilities)
    agent.instructions(lambda: note("instructions", "Be brief."))
    agent.system_prompt(lambda: note("system prompt", "Be kind."))
    agent.output_validator(lambda output: note("validator", output))

    @world.agent
    async def handler(ctx):
        if entry != "iter":
            return (await (agent.run("go") if entry == "run" else run_agent(ctx, agent, "go"))).output
        async with agent.iter("go") as run:
            async for _ in run:
                pass
        return run.result.output

    async with world.running() as runtime:
        assert await runtime.call(URL) == "done"
    assert len(set(threads.values())) == 7
    assert {(thread.name, thread.daemon) for thread in threads.values()} == {("entityrt-agent", True)}


async def test_cancelling_abandons_a_blocked_tool(world):
    began, release = threading.Event(), threading.Event()

    def block() -> None:
        began.set()
        release.wait()

    @world.agent
    async def handler(ctx):
        return ctx.wake.payload or await ask(ctx, "go", tools=[block])

    try:
        async with world.running(ScriptedModel(ToolCall("block"))) as runtime:
            run = await runtime.send(URL)
            await anyio.to_thread.run_sync(began.wait, 60)
            await runtime.cancel(URL)
            with pytest.raises(RunFailed, match="cancelled"):
                await runtime.response(URL, run)
            assert await runtime.call(URL, "next") == "next"
    finally:
        release.set()


@pytest.mark.parametrize("error", [StopIteration, SystemExit])
async def test_any_error_of_a_plain_tool_reaches_the_model(world, error):
    def fail() -> None:
        raise error

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[fail])

    async with world.running(ScriptedModel(ToolCall("fail"), echo_results)) as runtime:
        assert error.__name__ in await runtime.call(URL)


async def test_an_executor_that_the_agent_names_is_used(world):
    def where() -> str:
        return threading.current_thread().name

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[where], capabilities=[UseThreadExecutor(pool)])

    with ThreadPoolExecutor(thread_name_prefix="mine") as pool:
        async with world.running(ScriptedModel(ToolCall("where"), echo_results)) as runtime:
            assert (await runtime.call(URL)).startswith("mine")


async def test_agents_that_start_together_build_pydantic_ais_schemas_one_at_a_time(world, monkeypatch):
    building, counts, dump = [], [], type(JSON_CODEC).dump

    def slow_dump(*args):
        building.append(1)
        time.sleep(0.01)
        counts.append(len(building))
        building.pop()
        return dump(*args)

    monkeypatch.setattr(runs, "_loaded", False)
    monkeypatch.setattr(type(JSON_CODEC), "dump", slow_dump)

    @world.agent
    async def handler(ctx):
        await runs.load_pydantic_ai()

    async with world.running() as runtime, anyio.create_task_group() as group:
        for number in range(5):
            group.start_soon(runtime.call, f"/agent/{number}")
    assert set(counts) == {1}
