"""Running an agent inside a handler."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, overload

from entityrt.agents.ambient import load
from entityrt.agents.choosing import chosen_model
from entityrt.agents.memory import Memory
from entityrt.clock import Duration
from entityrt.entities.api.context import Context
from entityrt.entities.model.options import Retry
from entityrt.errors import InvalidDefinition

if TYPE_CHECKING:
    from pydantic_ai import AgentRunResult
    from pydantic_ai.agent import AbstractAgent
    from pydantic_ai.messages import UserContent
    from pydantic_ai.models import Model

T = TypeVar("T")

MODEL_RETRY = Retry(attempts=6, backoff=0.5, max_backoff=30.0)

_CORRECTIONS = 5
"""How often `ask` lets a model correct a tool's arguments or its output."""

_loaded = False


async def load_pydantic_ai() -> None:
    global _loaded
    if not _loaded:
        await load(import_module, "entityrt.agents.loading")
        _loaded = True


async def run_agent(
    ctx: Context[Any, Any],
    agent: "AbstractAgent[Any, T]",
    prompt: "str | Sequence[UserContent] | None" = None,
    *,
    memory: Memory | None = None,
    retry: Retry = MODEL_RETRY,
    stream: bool = True,
    answer_timeout: Duration | None = None,
    **options: Any,
) -> "AgentRunResult[T]":
    """`agent.run(prompt, **options)`, with each model request and tool call a step of this wake.

    `deps` defaults to `ctx`, and an agent with no model gets the configured one. `memory` supplies the
    history and keeps the new turn. The other arguments are those of `Durability`; an agent that was
    built with one keeps its own.
    """
    _check_context(ctx, "run_agent(ctx, agent, prompt)")
    await load_pydantic_ai()
    from pydantic_ai.agent import AbstractAgent
    from pydantic_ai.capabilities import ReinjectSystemPrompt

    from entityrt.agents.durability import Durability, OneRun

    if not isinstance(agent, AbstractAgent):
        raise InvalidDefinition(f"`run_agent` takes a pydantic-ai Agent second, not {agent!r}. With none, use `ask`.")
    if not isinstance(memory, Memory | None):
        raise InvalidDefinition(f"`memory` must be a `Memory(ctx.state)`, not {memory!r}.")
    capabilities = list(options.pop("capabilities", None) or ())
    if memory is not None:
        # The window may have moved past the turn that held the system prompt.
        capabilities.insert(0, ReinjectSystemPrompt())
        options["message_history"] = [*(options.get("message_history") or ()), *memory.recall()]
    options.setdefault("deps", ctx)
    async with AsyncExitStack() as stack:
        if Durability.from_agent(agent) is None:
            if not (options.get("model") or agent.model or agent.root_capability.get_model()):
                options["model"] = await stack.enter_async_context(chosen_model(ctx))
            model = agent.model or options.get("model")
            capabilities.append(OneRun(model, retry=retry, stream=stream, answer_timeout=answer_timeout))
        result: AgentRunResult[T] = await agent.run(prompt, capabilities=capabilities, infer_name=False, **options)
    if memory is not None:
        memory.remember(result.new_messages(), ctx.now())
    return result


@overload
async def ask(ctx: Context[Any, Any], prompt: str, *, output_type: type[T], **options: Any) -> T: ...
@overload
async def ask(ctx: Context[Any, Any], prompt: str, *, output_type: type[str] = str, **options: Any) -> str: ...
@overload
async def ask(ctx: Context[Any, Any], prompt: str, *, output_type: Any, **options: Any) -> Any: ...
async def ask(
    ctx: Context[Any, Any],
    prompt: str,
    *,
    output_type: Any = str,
    instructions: str | None = None,
    tools: Sequence[Any] = (),
    model: "Model | str | None" = None,
    **options: Any,
) -> Any:
    """The output of an agent that is made for this one prompt. `options` go to `run_agent`."""
    _check_context(ctx, "ask(ctx, prompt)")
    await load_pydantic_ai()
    import pydantic_ai

    # Its first-run banner, meant for those who write an agent, would land in the middle of a live display.
    pydantic_ai.BANNER_ENABLED = False
    agent = pydantic_ai.Agent(instructions=instructions, output_type=output_type, tools=tools, retries=_CORRECTIONS)
    async with chosen_model(ctx, model) as chosen:
        return (await run_agent(ctx, agent, prompt, model=chosen, **options)).output


def _check_context(ctx: object, call: str) -> None:
    # Not by class: a block's context will do too, and flows are a later layer.
    if not hasattr(ctx, "step"):
        raise InvalidDefinition(f"Give the handler's `ctx` first, as in `{call}`, not a {type(ctx).__name__}.")
