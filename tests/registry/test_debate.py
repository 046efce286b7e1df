import os
import signal
import sys
from itertools import pairwise
from pathlib import Path

import anyio
import pytest

from entityrt import Registry, RunFailed, Runtime, db
from entityrt.agents import ScriptedModel
from registry.debate import Board
from tests.agents.provider import MODELS, RULING, Provider
from tests.registry.starter import failing_on, starter

KEYS = ["pro-1", "con-1", "pro-2", "con-2", "pro-3", "con-3"]
BOARD = db("debate-/debate/a", Board)


async def arguments(runtime, id):
    return (await runtime.read(db(f"debate-/debate/{id}", Board))).arguments.to_list()


async def test_each_side_answers_the_other_and_the_moderator_rules():
    async with starter() as runtime:
        ruling = await runtime.call("/debate/a", "Tabs or spaces?")
        heard = await arguments(runtime, "a")
        (status,) = (await runtime.read("/debate/a")).status
    assert [f"{each.side}-{each.round}" for each in heard] == [each.key for each in heard] == KEYS
    for earlier, later in pairwise(heard):
        assert earlier.text.rpartition(": ")[2].rstrip(".") in later.text
    assert (status.phase, status.ruling) == ("decided", ruling)
    assert "Tabs or spaces?" in ruling


async def test_debates_at_once_share_nothing_whether_their_moderator_is_another_or_the_same():
    topics = {"a": "Tabs?", "b": "Cats?", "a/2": "Tea?"}
    async with starter() as runtime:
        runs = {id: await runtime.send(f"/debate/{id[0]}", topic) for id, topic in topics.items()}
        for id, topic in topics.items():
            assert topic in await runtime.response(f"/debate/{id[0]}", runs[id])
            assert [(each.key, topic in each.text) for each in await arguments(runtime, id)] == [
                (k, True) for k in KEYS
            ]
        for id in "ab":
            assert len((await runtime.read(f"/debate/{id}/worker/debate-pro")).turns) == 3


async def test_a_model_with_no_tool_calling_still_debates():
    async with starter(ScriptedModel(*"abcdef", "Pro wins.")) as runtime:
        assert await runtime.call("/debate/a", "Tabs?") == "Pro wins."
        assert [(each.key, each.text) for each in await arguments(runtime, "a")] == list(
            zip(KEYS, "abcdef", strict=True)
        )


async def test_a_side_that_cannot_speak_fails_the_debate_and_says_why():
    async with starter(failing_on("the con side")) as runtime:
        with pytest.raises(RunFailed, match=r"The con side could not speak.*HTTP 400"):
            await runtime.call("/debate/a", "Tabs?")
        assert [status.phase for status in (await runtime.read("/debate/a")).status] == ["failed"]


async def test_an_interjection_reaches_the_later_speakers_and_the_judge():
    async with starter(model := ScriptedModel()) as runtime:
        await runtime.spawn("debate", "a")
        await runtime.pause("/debate/a")
        run = await runtime.send("/debate/a", "Tabs?")
        await runtime.send("/debate/a", "Think of screen readers.", type="interject")
        await runtime.resume("/debate/a")
        await runtime.response("/debate/a", run)
        assert [each.key for each in await arguments(runtime, "a")] == KEYS
        told = ["screen readers" in str(request) for request in model.requests]
        assert told == [False] * 3 + [True] * 16
        assert (await runtime.replay("/debate/a", tree=True)).matches
        with pytest.raises(RunFailed, match="No debate is under way"):
            await runtime.call("/debate/a", "Too late.", type="interject")


async def test_a_debate_needs_a_topic():
    async with starter() as runtime:
        with pytest.raises(RunFailed, match="needs a topic"):
            await runtime.call("/debate/a")


async def test_a_debate_killed_half_way_carries_on_and_repeats_only_the_request_that_was_cut_off(tmp_path):
    store = tmp_path / "app.db"
    command = [sys.executable, "-m", "entityrt", "run", "/debate/a", "Tabs?", "--store", store, "--model", MODELS[1]]
    with Provider().serving() as provider:
        options = {"cwd": Path(__file__).parents[2], "env": {**os.environ, **provider.environment}}
        provider.faults += [None] * 8 + ["silence"]
        async with await anyio.open_process(command, stdout=None, stderr=None, **options) as process:
            while provider.faults and process.returncode is None:
                await anyio.sleep(0.01)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        assert RULING in (await anyio.run_process(command, **options)).stdout.decode()

    requests = provider.requests
    assert requests[9] == requests[8]
    assert len(set(requests)) == len(requests) - 1 == 6 * 3 + 1
    async with Runtime(Registry(), store) as runtime:
        assert [event.key async for event in runtime.events(BOARD) if event.type == "shared:argument"] == KEYS


async def test_a_debate_replays_without_a_model_call():
    async with starter(model := ScriptedModel()) as runtime:
        await runtime.call("/debate/a", "Tabs?")
        made = len(model.requests)
        for url in ("/debate/a", "/debate/a/worker/debate-con"):
            assert [str(difference) for difference in (await runtime.replay(url)).differences] == []
    assert len(model.requests) == made
