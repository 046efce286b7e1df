"""The private parts of pydantic-ai that entityrt relies on."""

from inspect import signature
from pathlib import Path

import pydantic_ai.models
from pydantic_ai.durable_exec import BaseDurabilityCapability

from entityrt.agents.live_output import _SEND_A_FINISH_REASON


def test_the_methods_that_are_overridden_or_called_are_still_there():
    assert list(signature(BaseDurabilityCapability._bind_to_agent).parameters) == ["self", "agent"]
    assert list(signature(BaseDurabilityCapability._wrap_leaf_toolset).parameters) == ["self", "ts"]


def test_each_adapter_that_is_named_defines_its_stream_in_its_own_module():
    folder = Path(pydantic_ai.models.__file__).parent
    for adapter in _SEND_A_FINISH_REASON:
        files = [*folder.glob(f"{adapter}.py"), *folder.glob(f"{adapter}/*.py")]
        assert any("(StreamedResponse):" in file.read_text(encoding="utf-8") for file in files), adapter
