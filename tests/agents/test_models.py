import asyncio
import sys
import time
from datetime import datetime
from typing import Literal
from uuid import UUID

import anyio
import pytest
from pydantic import BaseModel, Field
from pydantic_ai import Agent

from entityrt import RunFailed, Runtime
from entityrt.agents import ModelUnavailable, ScriptedModel, ask, check_model, events, run_agent
from entityrt.agents.runs import _import_pydantic_ai
from tests.agents.world import URL, emitted


@pytest.mark.parametrize(
    ("in_args", "in_runtime", "in_environment", "used"),
    [
        (None, None, "", "stand-in"),
        (None, None, "test", "test"),
        (None, "stand-in", "test", "stand-in"),
        ("test", "stand-in", "", "test"),
    ],
)
async def test_the_nearest_choice_of_model_wins(world, monkeypatch, in_args, in_runtime, in_environment, used):
    monkeypatch.setenv("ENTITYRT_MODEL", in_environment)
    async with Runtime(world.registry, ":memory:", model=in_runtime) as runtime:
        await runtime.call(url := await runtime.spawn("worker", "w", {"system_prompt": "", "model": in_args}), "go")
        (usage,) = await emitted(runtime, events.USAGE, url)
    assert usage.value["model"] == used


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("openai:gpt-4o", "set the environment variable OPENAI_API_KEY"),
        ("anthropic:claude-sonnet-5-5", "set the environment variable ANTHROPIC_API_KEY"),
        ("groq:llama", "pip install 'pydantic-ai-slim[groq]'"),
        ("nonsense", "provider:model"),
    ],
)
async def test_an_unusable_model_gets_one_line_on_what_to_do(world, monkeypatch, name, remedy):
    for variable in ("OPENAI_API_KEY", "OPENAI_BASE_URL", "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setitem(sys.modules, "groq", None)
    with pytest.raises(ModelUnavailable) as refusal:
        check_model(name)
    assert remedy in str(refusal.value)
    assert "\n" not in str(refusal.value)
    async with world.running(name) as runtime:
        with pytest.raises(RunFailed) as failure:
            await runtime.call(await runtime.spawn("worker", "w", {"system_prompt": ""}), "go")
    assert remedy in failure.value.error


async def test_the_stand_in_fills_in_any_output_type(world):
    class Plan(BaseModel):
        id: UUID
        due: datetime
        size: Literal["small", "large"]
        score: float = Field(gt=0, lt=1)
        code: str = Field(max_length=3)
        tags: list[str] = Field(min_length=2)
        pair: tuple[int, bool]
        parts: list["Plan"]

    @world.agent
    async def handler(ctx):
        return (await ask(ctx, "Make a large plan.", output_type=Plan)).size

    async with world.running() as runtime:
        assert await runtime.call(URL) == "large"


async def test_pydantic_ai_is_not_loaded_until_an_agent_runs():
    script = "import sys, entityrt, entityrt.agents; sys.exit('pydantic_ai' in sys.modules)"
    assert (await anyio.run_process([sys.executable, "-c", script], check=False)).returncode == 0


async def test_an_agent_with_no_model_gets_the_runtimes(world):
    @world.agent
    async def handler(ctx):
        return (await run_agent(ctx, Agent(), "go")).output

    async with world.running(ScriptedModel("configured")) as runtime:
        assert await runtime.call(URL) == "configured"


async def test_a_model_that_is_slow_to_load_after_a_restart_is_no_divergence(world, monkeypatch):
    _import_pydantic_ai()  # A slow first run would be recorded, and make its replay more patient.

    @world.agent
    async def handler(ctx):
        return await asyncio.gather(ctx.wait_for("end"), ask(ctx, "go", model="slow"))

    monkeypatch.setattr("entityrt.agents.models._build", lambda _: ScriptedModel("said"))
    async with world.running() as runtime:
        run = await runtime.send(URL)
        await runtime.idle()
    monkeypatch.setattr("entityrt.agents.models._build", lambda _: time.sleep(2.6) or ScriptedModel("again"))
    async with world.running() as runtime:
        await runtime.answer(URL, "end", "ended")
        assert await runtime.response(URL, run) == ["ended", "said"]
