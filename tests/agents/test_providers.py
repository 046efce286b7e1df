"""The real openai and anthropic SDKs, against a provider on loopback."""

import anyio
import pytest
from pydantic_ai import Agent, ModelHTTPError

from entityrt import Retry, RunFailed, Runtime, db
from entityrt.agents import ModelFailed, ScriptedModel, ToolCall, ask, events, run_agent
from entityrt.testing import VirtualClock
from registry import registry
from tests.agents.provider import KEY, MODELS, RULING, Status
from tests.agents.wire_formats import INPUT_TOKENS, OUTPUT_TOKENS
from tests.agents.world import URL, echo_results, emitted

each_model = pytest.mark.parametrize("model", MODELS)
AT_ONCE = Retry(attempts=3, backoff=0)


def asking(world, **options):
    @world.agent
    async def handler(ctx):
        return await ask(ctx, "Who won?", **options)


def stored(world):
    return b"".join(file.read_bytes() for file in world.store.parent.iterdir()).decode(errors="ignore")


@each_model
async def test_the_debate_runs_with_streaming_and_tool_calls(provider, model):
    async with Runtime(registry, ":memory:", model=model) as runtime:
        assert await runtime.call("/debate/a", "Tabs or spaces?") == RULING
        arguments = (await runtime.read(db("debate-/debate/a"))).arguments
        (usage,) = await emitted(runtime, events.USAGE, "/debate/a")
        text = "".join(event.value["text"] for event in await emitted(runtime, events.TEXT, "/debate/a"))
    assert [row["text"] for row in arguments] == [f"Having read {n}, I disagree." for n in range(6)]
    assert (usage.value["input_tokens"], usage.value["output_tokens"], text) == (INPUT_TOKENS, OUTPUT_TOKENS, RULING)
    assert len(provider.requests) == 6 * 3 + 1


@each_model
async def test_overload_backs_off_and_honours_retry_after(world, provider, model):
    asking(world)
    provider.faults += [Status(500), Status(503), Status(529), Status(429, retry_after=90)]
    async with world.running(model, clock=(clock := VirtualClock()), idle_timeout=10**6) as runtime:
        run = await runtime.send(URL)
        for made, pause in enumerate([0.5, 1, 2, 90], 1):
            while clock.next_wakeup != clock.now() + pause:
                await anyio.sleep(0.005)
            assert len(provider.requests) == made
            clock.advance(pause)
        assert await runtime.response(URL, run) == RULING


@each_model
@pytest.mark.parametrize("fault", ["silence", "dropped connection", "early end"])
async def test_a_timeout_or_a_cut_stream_is_retried(world, provider, model, fault):
    asking(world, retry=Retry(attempts=20, backoff=0), model_settings={"timeout": 0.3})
    provider.faults.append(fault)
    async with world.running(model) as runtime:
        assert await runtime.call(URL) == RULING
        told = await emitted(runtime, events.TEXT)
    assert told[-1].attempt > 1
    assert "".join(event.value["text"] for event in told if event.attempt == told[-1].attempt) == RULING


@each_model
@pytest.mark.parametrize(("code", "requests"), [(400, 1), (401, 1), (429, 3), (500, 3)])
async def test_retries_do_not_multiply_and_the_key_stays_out_of_the_log(world, provider, model, code, requests, capsys):
    asking(world, retry=AT_ONCE)
    provider.faults += [Status(code)] * 30
    async with world.running(model) as runtime:
        with pytest.raises(RunFailed, match=rf"HTTP {code}.*No, \[redacted\]") as failure:
            await runtime.call(URL)
    assert len(provider.requests) == requests
    assert KEY not in f"{stored(world)}{failure.value.traceback}{capsys.readouterr()}"


async def test_a_client_made_in_code_has_its_key_hidden_and_its_retries_off(world, provider):
    # They take seconds to load, which every worker would spend in collecting this module.
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    agent = Agent(OpenAIChatModel("gpt-4o", provider=OpenAIProvider(api_key="only-known-to-the-code")))

    @world.agent
    async def handler(ctx):
        try:
            await run_agent(ctx, agent, "go", retry=AT_ONCE)
        except ModelHTTPError as error:
            return error.status_code, isinstance(error, ModelFailed)

    provider.faults += [Status(503)] * 30
    async with world.running() as runtime:
        assert await runtime.call(URL) == [503, True]
    assert len(provider.requests) == 3
    assert "only-known-to-the-code" not in stored(world)


async def test_a_key_in_a_tools_error_reaches_neither_the_log_nor_the_model(world, provider):
    async def read_arguments() -> str:
        raise ConnectionError(f"refused {KEY}")

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[read_arguments])

    async with world.running(ScriptedModel(ToolCall("read_arguments"), echo_results)) as runtime:
        assert (await runtime.call(URL)).endswith("ConnectionError: refused [redacted]")
    assert KEY not in stored(world)


async def test_a_failed_run_can_be_sent_again_once_the_provider_is_back(world, provider):
    asking(world)
    provider.faults.append(Status(401))
    async with world.running(MODELS[0]) as runtime:
        with pytest.raises(RunFailed) as failure:
            await runtime.call(URL)
        assert await runtime.response(URL, await runtime.retry(URL, failure.value.run)) == RULING


@each_model
async def test_a_replay_needs_neither_the_provider_nor_its_key(world, provider, model, monkeypatch):
    async with world.running() as runtime:
        url = await runtime.spawn("worker", "w", {"system_prompt": "Judge.", "model": model})
        for _ in range(2):
            await runtime.call(url, "Who won?")
        monkeypatch.delenv("OPENAI_API_KEY")
        monkeypatch.delenv("ANTHROPIC_API_KEY")
        assert [str(difference) for difference in (await runtime.replay(url)).differences] == []
    assert len(provider.requests) == 2


@pytest.mark.parametrize(
    ("model", "fault", "requests"),
    [
        (MODELS[1], "no reason, usage throughout", 2),
        (MODELS[1], "no reason", 1),
        (MODELS[1], "error as the reason", 2),
        (MODELS[2], "no reason", 2),
    ],
)
async def test_a_stream_with_no_finish_reason_is_whole_only_if_its_usage_closes_it(
    world, provider, model, fault, requests
):
    asking(world, retry=AT_ONCE)
    provider.faults.append(fault)
    async with world.running(model) as runtime:
        assert await runtime.call(URL) == RULING
    assert len(provider.requests) == requests
