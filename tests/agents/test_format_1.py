import shutil
from pathlib import Path

from entityrt import Runtime
from entityrt.agents import events
from tests.agents.format_1 import registry
from tests.agents.world import emitted


async def test_agents_wakes_from_format_1_replay_and_go_on_under_their_old_names(tmp_path):
    store, url = shutil.copy(Path(__file__).with_name("format-1.db"), tmp_path), "/till/parked"
    async with Runtime(registry, store) as runtime:
        assert (await runtime.replay("/till/finished")).matches
        (question,) = await emitted(runtime, events.QUESTION, url)
        await runtime.answer(url, "approve:pay:call_0", "yes")
        assert (await runtime.response(url, question.wake))[0] == "paid"

        await runtime.answer(url, "approve:pay:call_0", "yes")
        run = await runtime.send(url)
        await runtime.idle()
        _, question = await emitted(runtime, events.QUESTION, url)
        await runtime.answer(url, question.value["name"], "no")
        assert (await runtime.response(url, run))[0] == "The call was refused: no"
        assert (await runtime.replay(url)).matches
