"""entityrt as an engine for `pydantic_ai.durable_exec`: a wake is the container, and a step the unit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from pydantic_ai import DeferredToolRequests, DeferredToolResults, RunContext, ToolCallPart, ToolDefinition
from pydantic_ai.agent import AbstractAgent, WrapperAgent
from pydantic_ai.capabilities import (
    AbstractCapability,
    RetryOnModelErrors,
    ValidatedToolArgs,
    WrapModelRequestHandler,
    WrapToolExecuteHandler,
)
from pydantic_ai.durable_exec import (
    JSON_CODEC,
    BaseDurabilityCapability,
    DurabilityEngineSpec,
    ExternalEventWaiter,
    conversation_id_from_run_id,
)
from pydantic_ai.messages import ModelResponse
from pydantic_ai.models import Model, ModelRequestContext
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, ExternalToolset

from entityrt.agents.ambient import current_context, in_handler
from entityrt.agents.narration import Narrator, narrate_tool
from entityrt.agents.operations import StepBackend, serving
from entityrt.agents.questions import AnswerWaiter, settle
from entityrt.agents.running import MODEL_RETRY
from entityrt.clock import Duration
from entityrt.entities.model.options import Retry
from entityrt.errors import ReplayDiverged, WaitTimeout


class Durability(BaseDurabilityCapability[Any]):
    """Makes an agent's runs durable inside a handler, and changes nothing outside one.

    `retry` is for each model request. With `stream`, requests are streamed so that their text can be
    emitted as it comes. A call that waits for an approval or a result gives up after `answer_timeout`.
    `models` names the instances, other than the agent's own, that a run may use.
    """

    engine_spec = DurabilityEngineSpec(
        engine_name="entityrt",
        durable_unit_noun="step",
        durable_container_noun="handler",
        codec=JSON_CODEC,
        # So that a wake which only follows its record connects to no MCP server.
        toolset_lifecycles={"function": "enter-always", "mcp": "enter-in-durable-unit", "dynamic": "enter-never"},
        nondeterminism_error_types=(ReplayDiverged,),
    )

    def __init__(
        self,
        *,
        retry: Retry = MODEL_RETRY,
        stream: bool = True,
        answer_timeout: Duration | None = None,
        models: Mapping[str, Model] | None = None,
    ) -> None:
        # A step is found by its place in the wake, so the agent needs no name of its own.
        super().__init__(models=models, name="agent")
        self._backend = StepBackend(retry)
        self._stream = stream
        self._answer_timeout = answer_timeout

    @property
    def in_durable_context(self) -> bool:
        return in_handler()

    def get_durable_operation_backend(self) -> StepBackend:
        return self._backend

    # The same on every replay

    def get_default_run_id(self) -> str | None:
        return str(current_context().uuid()) if in_handler() else None

    def get_default_conversation_id(self, run_id: str) -> str | None:
        return conversation_id_from_run_id(run_id) if in_handler() else None

    def get_run_clock(self) -> Callable[[], datetime] | None:
        return current_context().now if in_handler() else None

    # Models

    async def prepare_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        if in_handler():
            # This hook of it only turns the SDK's own retries off, for the models that allow that.
            await RetryOnModelErrors[Any](max_attempts=1).prepare_model_request(ctx, request_context)
        return await super().prepare_model_request(ctx, request_context)

    def get_wrapper_model(self, model: Model) -> Model | None:
        return Narrator(model, self._stream) if serving.get() else None

    # Tools

    def _bind_to_agent(self, agent: AbstractAgent[Any, Any]) -> None:
        """Steps need no registering, so toolsets are wrapped run by run: those with no id, and a run's own, too."""

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any] | None:
        return toolset.visit_and_replace(self._recorded) if in_handler() else None

    def _recorded(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        if isinstance(toolset, ExternalToolset):
            return toolset
        # pydantic-ai records only the kinds that it knows, and a dynamic toolset can hold any other.
        return self._wrap_leaf_toolset(toolset) or self._recorded(DynamicToolset(lambda _: toolset, id=toolset.id))

    async def wrap_tool_execute(
        self,
        ctx: RunContext[Any],
        *,
        call: ToolCallPart,
        tool_def: ToolDefinition,
        args: ValidatedToolArgs,
        handler: WrapToolExecuteHandler,
    ) -> Any:
        result = super().wrap_tool_execute(ctx, call=call, tool_def=tool_def, args=args, handler=handler)
        return await (narrate_tool(call, result) if in_handler() else result)

    # Waiting

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults | None:
        return await settle(requests, self._answer_timeout) if in_handler() else None

    def external_event_waiter(self) -> ExternalEventWaiter:
        return AnswerWaiter()

    async def durable_sleep(self, seconds: float) -> None:
        with suppress(WaitTimeout):
            await current_context().wait_for("agent:sleep", timeout=max(seconds, 0))


class OneRun(Durability):
    """The durability that is added to one run, and so can take whatever model the run turns out to use."""

    def __init__(self, default: Model | str | None, **options: Any) -> None:
        super().__init__(**options)
        self._default = default

    def for_agent(self, agent: AbstractAgent[Any, Any]) -> AbstractCapability[Any]:
        return super().for_agent(_WithModel(agent, self._default))

    async def wrap_model_request(
        self, ctx: RunContext[Any], *, request_context: ModelRequestContext, handler: WrapModelRequestHandler
    ) -> ModelResponse:
        self._admit(request_context)
        return await super().wrap_model_request(ctx, request_context=request_context, handler=handler)

    async def before_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        return await super().before_model_request(ctx, self._admit(request_context))

    async def prepare_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        return await super().prepare_model_request(ctx, self._admit(request_context))

    def _admit(self, request: ModelRequestContext) -> ModelRequestContext:
        self.register_model(f"instance-{id(request.model)}", request.model)
        return request


class _WithModel(WrapperAgent[Any, Any]):
    """An engine binds only to an agent that has a model."""

    def __init__(self, agent: AbstractAgent[Any, Any], model: Model | str | None) -> None:
        super().__init__(agent)
        self._model = model

    @property
    def model(self) -> Model | str | None:
        return self._model
