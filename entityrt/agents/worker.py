"""The built-in `worker`: an agent that its args describe, with tools on a shared db."""

import operator
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

from entityrt.agents.memory import Conversation, Memory
from entityrt.agents.row_tools import row_tools
from entityrt.agents.runs import ask, load_pydantic_ai
from entityrt.agents.tools import named_tools
from entityrt.entities.api.context import Context
from entityrt.entities.model.causes import Message
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.sources import Db
from entityrt.limits import MAX_WORKER_REQUESTS, MAX_WORKER_TOKENS
from entityrt.state.values import dumps


class WorkerArgs(BaseModel):
    model_config = ConfigDict(extra="forbid")

    system_prompt: str
    shared_db: Db[Any] | None = None
    model: str | None = None
    write_only: bool = False
    """Whether the worker can only add rows, and so cannot see or change those of others."""
    tools: list[str] = []
    """Names of the application's tools, or of the built-in ones for coordinating."""
    memory_turns: NonNegativeInt = 20
    memory_tokens: PositiveInt | None = 50_000
    max_requests: PositiveInt = MAX_WORKER_REQUESTS
    """This limit and `max_tokens` apply to each run."""
    max_tokens: PositiveInt | None = MAX_WORKER_TOKENS
    # It is stored only when it is set, so that a spawn which was recorded without it still replays.
    steer: bool = Field(default=False, exclude_if=operator.not_)
    """Whether messages that arrive during a turn reach the model with its next request."""


async def worker(ctx: Context[Conversation, WorkerArgs]) -> str | None:
    if not isinstance(ctx.wake, Message):
        return None
    await load_pydantic_ai()
    from pydantic_ai import UsageLimits

    args, payload = ctx.args, ctx.wake.payload
    tools = named_tools(ctx.registry, args.tools)
    if args.shared_db:
        tools += row_tools(await ctx.observe(args.shared_db), write_only=args.write_only)
    return await ask(
        ctx,
        payload if isinstance(payload, str) else dumps(payload),
        instructions=args.system_prompt,
        tools=tools,
        model=args.model,
        steer=args.steer,
        memory=Memory(ctx.state, args.memory_turns, args.memory_tokens) if args.memory_turns else None,
        usage_limits=UsageLimits(request_limit=args.max_requests, total_tokens_limit=args.max_tokens),
    )


WORKER = EntityType("worker", worker, Conversation, WorkerArgs)
