"""Every use of a private part of pydantic-ai.

`tests/agents/test_private_api.py` checks that each part is still there, and pyproject.toml allows only the
minor version against which that test has passed.
"""

from typing import Any

from pydantic_ai.agent import AbstractAgent
from pydantic_ai.durable_exec import BaseDurabilityCapability
from pydantic_ai.models import StreamedResponse
from pydantic_ai.toolsets import AbstractToolset


class PerRunToolsets(BaseDurabilityCapability[Any]):
    """A durability capability that wraps toolsets in each run, and not when the agent is made.

    Steps need no registration in advance, so toolsets with no id, and those given to one run, work too.
    """

    def _bind_to_agent(self, agent: AbstractAgent[Any, Any]) -> None:
        """Register nothing."""

    def wrap_known_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any] | None:
        """A function, dynamic or MCP toolset with its operations made durable. None for any other kind."""
        return self._wrap_leaf_toolset(toolset)


def adapters_of(stream: StreamedResponse) -> set[str]:
    """The modules under `pydantic_ai.models`, such as "openai", that define the stream's class or a base of it."""
    prefix = "pydantic_ai.models."
    modules = (kind.__module__ for kind in type(stream).__mro__)
    return {module.removeprefix(prefix).partition(".")[0] for module in modules if module.startswith(prefix)}
