"""Steering: messages that reach an entity while its agent works are given to the model with its next request.

Each is taken with `ctx.receive`, so it starts no wake, and its sender gets the response of the run that took it.
A message that comes after the last request stays in the inbox.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pydantic_ai import ModelRequestNode, RunContext, UserPromptPart
from pydantic_ai.capabilities import AbstractCapability, AgentNode

from entityrt.agents.context import current_context
from entityrt.errors import WaitTimeout
from entityrt.state.values import dumps, plain


@dataclass
class Steering(AbstractCapability[Any]):
    """Adds the waiting messages of these types, or if there are none, of any type, to each model request."""

    types: Sequence[str] = ()

    @classmethod
    def get_serialization_name(cls) -> str | None:
        return None

    async def before_node_run(self, ctx: RunContext[Any], *, node: "AgentNode[Any]") -> "AgentNode[Any]":
        if isinstance(node, ModelRequestNode):
            node.request.parts = [*node.request.parts, *await self._waiting_prompts()]
        return node

    async def _waiting_prompts(self) -> list[UserPromptPart]:
        ctx = current_context()
        prompts: list[UserPromptPart] = []
        while True:
            try:
                payload = (await ctx.receive(*self.types, timeout=0)).payload
            except WaitTimeout:
                return prompts
            text = payload if isinstance(payload, str) else dumps(plain(payload, "A message"))
            prompts.append(UserPromptPart(text, timestamp=ctx.now()))
