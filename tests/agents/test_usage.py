"""What an agent inside a tool spends counts toward the run that called the tool."""

import anyio
import pytest
from pydantic_ai import Agent, ModelResponse, ModelRetry, RunContext, TextPart, ToolCallPart, UsageLimits
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.usage import RequestUsage

from entityrt import Collection, RunFailed, Schema, db
from entityrt.agents import run_agent
from tests.agents.world import URL, tool_results


class Board(Schema):
    rows = Collection()


async def expert_reply(messages, info):
    return ModelResponse([TextPart("fact")], usage=RequestUsage(input_tokens=1000))


def delegating(world, then, calls=1, **options):
    """An agent whose tool consults an expert and calls `then`. The handler waits once, and runs the agent again."""
    expert, told = Agent(FunctionModel(expert_reply)), []

    async def consult(run: RunContext) -> object:
        await run_agent(run.deps, expert, "?", usage=run.usage)
        return await then(run.deps)

    async def reply(messages, info):
        told.extend(str(result.content) for result in tool_results(messages))
        parts = [TextPart("done")] if told else [ToolCallPart("consult", {}, f"c{n}") for n in range(calls)]
        return ModelResponse(parts, usage=RequestUsage(input_tokens=1))

    @world.registry.define("agent", state=Board)
    async def handler(ctx):
        await ctx.mkdb("board", Board, exist_ok=True)
        usage = (await run_agent(ctx, Agent(FunctionModel(reply), tools=[consult]), "go", **options)).usage
        await ctx.wait_for("end")
        return usage.input_tokens, usage.requests

    return told


async def usage_after_restart(world, *answers):
    async with world.running() as runtime:
        run = await runtime.send(URL)
        await runtime.idle()
    for name in (*answers, "end"):
        async with world.running() as runtime:
            await runtime.answer(URL, name)
            await runtime.idle()
    async with world.running() as runtime:
        assert (await runtime.replay(URL)).matches
        assert not len((await runtime.read(URL)).rows)
        return await runtime.response(URL, run)


async def returns(ctx):
    return "ok"


async def raises(ctx):
    ctx.state.rows.upsert({"key": "dropped"})
    raise KeyError("gone")


async def retries(ctx):
    raise ModelRetry("again")


async def unstorable(ctx):
    return "x" * 9_000_000


@pytest.mark.parametrize(
    ("then", "result"), [(returns, "ok"), (raises, "KeyError: 'gone'"), (retries, "again"), (unstorable, "limit")]
)
async def test_it_is_counted_once_however_parallel_tools_end(world, then, result):
    told = delegating(world, then, calls=2)
    assert await usage_after_restart(world) == [2002, 4]
    assert [result in each for each in told] == [True, True]


async def test_it_is_counted_once_if_the_tool_waits(world):
    delegating(world, lambda ctx: ctx.wait_for("word"))
    assert await usage_after_restart(world, "word") == [1002, 3]


async def test_it_is_counted_if_the_tool_loses_a_race_for_a_row(world):
    arrived, both = [], anyio.Event()

    async def insert(ctx):
        (await ctx.observe(db("board", Board))).rows.insert({"key": "one"})
        arrived.append(1)
        if len(arrived) == 2:
            both.set()
        await both.wait()

    told = delegating(world, insert, calls=2)
    assert await usage_after_restart(world) == [2002, 4]
    assert sum("Conflict" in each for each in told) == 1


async def test_it_counts_toward_the_limit_after_a_failed_tool(world):
    told = delegating(world, raises, usage_limits=UsageLimits(total_tokens_limit=500))
    async with world.running() as runtime:
        with pytest.raises(RunFailed, match="UsageLimitExceeded"):
            await runtime.call(URL)
    assert told == []
