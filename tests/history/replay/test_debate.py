"""The starter's debate, replayed."""

import pytest
from pydantic_ai.models.function import FunctionModel

from entityrt import open_history
from entityrt.testing import TestRuntime
from registry import debate, registry


def refuse(messages, info):
    raise AssertionError("A replay called a model.")


@pytest.fixture
async def history(location):
    async with TestRuntime(registry, location) as runtime:
        await runtime.call("/debate/tabs", "Tabs or spaces?")
        await runtime.idle()
    async with open_history(location, registry, {"model": FunctionModel(refuse)}) as history:
        yield history


async def test_a_debate_matches_with_no_model_call_until_a_line_of_the_moderator_changes(history, monkeypatch):
    assert (await history.replay("/debate/tabs", tree=True)).summary == "Match: 13 wakes replayed."

    monkeypatch.setitem(debate.STANCES, "con", "against it")
    (difference,) = (await history.replay("/debate/tabs", tree=True)).differences
    assert (difference.number, [field.path for field in difference.fields]) == (2, ["args.system_prompt"])
    assert "against it" in str(difference)
