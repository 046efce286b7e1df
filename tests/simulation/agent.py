"""The simulated agent. Each of its payments needs approval, and its model uses the same call ids in every response.

Importing pydantic-ai takes seconds, so this module is imported by the first seed that runs an agent.
"""

import asyncio
from datetime import UTC, datetime
from uuid import UUID

import pydantic_ai
from pydantic_ai import (
    Agent,
    ModelResponse,
    RunContext,
    TextPart,
    Tool,
    ToolCallPart,
    UserPromptPart,
    _agent_graph,
    _utils,
)
from pydantic_ai.models.function import FunctionModel
from pydantic_core import from_json, to_json

from entityrt import Context
from entityrt.agents import run_agent, runs
from tests.simulation.disk import EPOCH


class _VirtualDatetime(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.fromtimestamp(EPOCH + asyncio.get_running_loop().time(), UTC)


# These times and ids reach the log. And a seed must not wait for the import only if it is the first to need it.
_utils.datetime = _VirtualDatetime
_agent_graph.uuid7 = lambda: UUID(int=next(asyncio.get_running_loop().serials))
pydantic_ai.BANNER_ENABLED = False
runs._loaded = True


async def reply(messages, info):
    """The prompt lists the payments to ask for in each response. The last response lists the notes that steered it."""
    parts = (part for message in messages for part in message.parts)
    turns, *notes = [from_json(part.content) for part in parts if isinstance(part, UserPromptPart)]
    turn = sum(isinstance(message, ModelResponse) for message in messages)
    if turn == len(turns):
        return ModelResponse([TextPart(to_json([note["id"] for note in notes]).decode())])
    return ModelResponse([ToolCallPart("pay", payment, f"call_{n}") for n, payment in enumerate(turns[turn])])


async def pay(run: RunContext[Context], id: str, is_right: bool) -> str:
    """Whoever is asked approves the payments that are right, and refuses the others."""
    ctx = run.deps
    outside = ctx.settings["outside"]
    outside.body_runs(ctx.entity_url, id, None, ctx.idempotency_key)
    outside.require(is_right, f"payment {id} was made, although it was refused")
    ctx.state.marks.upsert({"key": id})
    return "paid"


payer = Agent(FunctionModel(reply), tools=[Tool(pay, requires_approval=True)])


async def run(ctx, turns, steer):
    return from_json((await run_agent(ctx, payer, to_json(turns).decode(), steer=steer)).output)
