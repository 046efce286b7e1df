"""`run_agent` and `ask`, which run a pydantic-ai agent durably inside a handler."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from threading import Lock
from typing import TYPE_CHECKING, Any, TypeVar, overload

from entityrt.agents.context import in_format_1_wake, load
from entityrt.agents.memory import Memory
from entityrt.agents.models import MODEL_RETRY, chosen_model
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

_CORRECTIONS = 5
"""How often `ask` lets a model correct a tool's arguments or its output."""

_loaded = False
_loading = Lock()


async def load_pydantic_ai() -> None:
    """Import pydantic-ai in a thread, the first time that an agent runs. That takes a second or two."""
    global _loaded
    if not _loaded:
        await load(_import_pydantic_ai)
        _loaded = True


def _import_pydantic_ai() -> None:
    # pydantic builds each of these schemas on first use. Without the lock, agents that start together would all do so.
    with _loading:
        from pydantic_ai.durable_exec import JSON_CODEC, CallToolResult
        from pydantic_ai.messages import ModelMessagesTypeAdapter, ModelResponse

        from entityrt.agents import durability, scripted, steering, turn_recorder  # noqa: F401

        JSON_CODEC.dump(ModelResponse, ModelResponse([]))
        JSON_CODEC.load(CallToolResult, {"kind": "tool_return", "result": None})
        ModelMessagesTypeAdapter.validate_json("[]")


async def run_agent(
    ctx: Context[Any, Any],
    agent: "AbstractAgent[Any, T]",
    prompt: "str | Sequence[UserContent] | None" = None,
    *,
    memory: Memory | None = None,
    retry: Retry = MODEL_RETRY,
    stream: bool = True,
    answer_timeout: Duration | None = None,
    steer: bool | Sequence[str] = False,
    **options: Any,
) -> "AgentRunResult[T]":
    """`agent.run(prompt, **options)`, with each model request and tool call a step of this wake.

    `deps` defaults to `ctx`, and an agent with no model gets the configured one. `memory` supplies the
    history and keeps the new turn. With `steer`, messages that reach the entity meanwhile go to the model with its
    next request: all of them, or those of the listed types. The other arguments are those of `Durability`; an agent
    that was built with one keeps its own.
    """
    _check_context(ctx, "run_agent(ctx, agent, prompt)")
    await load_pydantic_ai()
    from pydantic_ai.agent import AbstractAgent
    from pydantic_ai.capabilities import ReinjectSystemPrompt

    from entityrt.agents.durability import Durability, SingleRunDurability
    from entityrt.agents.steering import Steering
    from entityrt.agents.turn_recorder import TurnRecorder

    if not isinstance(agent, AbstractAgent):
        raise InvalidDefinition(f"`run_agent` takes a pydantic-ai Agent second, not {agent!r}. With none, use `ask`.")
    if not isinstance(memory, Memory | None):
        raise InvalidDefinition(f"`memory` must be a `Memory(ctx.state)`, not {memory!r}.")
    capabilities = list(options.pop("capabilities", None) or ())
    if not isinstance(steer, bool | list | tuple):
        raise InvalidDefinition(f'`steer` must be True or a list of message types, such as ["add"], not {steer!r}.')
    if steer:
        capabilities.append(Steering(() if steer is True else steer))
    recorder = TurnRecorder()
    if memory is not None:
        if not in_format_1_wake():
            capabilities.append(recorder)
        # The window may have moved past the turn that held the system prompt.
        capabilities.insert(0, ReinjectSystemPrompt())
        options["message_history"] = [*(options.get("message_history") or ()), *memory.recall()]
    options.setdefault("deps", ctx)
    async with AsyncExitStack() as stack:
        if Durability.from_agent(agent) is None:
            if not (options.get("model") or agent.model or agent.root_capability.get_model()):
                options["model"] = await stack.enter_async_context(chosen_model(ctx))
            model = agent.model or options.get("model")
            capabilities.append(SingleRunDurability(model, retry=retry, stream=stream, answer_timeout=answer_timeout))
        result: AgentRunResult[T] = await agent.run(prompt, capabilities=capabilities, infer_name=False, **options)
    if memory is not None:
        memory.remember(recorder.turn(result), ctx.now())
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

    # pydantic-ai prints a banner on its first run, which would appear in the middle of the command line's display.
    pydantic_ai.BANNER_ENABLED = False
    agent = pydantic_ai.Agent(instructions=instructions, output_type=output_type, tools=tools, retries=_CORRECTIONS)
    async with chosen_model(ctx, model) as chosen:
        return (await run_agent(ctx, agent, prompt, model=chosen, **options)).output


def _check_context(ctx: object, call: str) -> None:
    # The context of a flow's block is accepted too, and this layer may not import its class.
    if not hasattr(ctx, "step"):
        raise InvalidDefinition(f"Give the handler's `ctx` first, as in `{call}`, not a {type(ctx).__name__}.")
