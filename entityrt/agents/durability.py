"""The pydantic-ai capability that makes an agent's model requests, tool calls and waits part of the running wake."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from contextlib import nullcontext, suppress
from datetime import datetime
from threading import Thread
from typing import Any, TypeVar

from pydantic_ai import (
    AgentRunResult,
    DeferredToolRequests,
    DeferredToolResults,
    RunContext,
    ToolCallPart,
    ToolDefinition,
)
from pydantic_ai.agent import AbstractAgent, WrapperAgent
from pydantic_ai.capabilities import (
    AbstractCapability,
    RetryOnModelErrors,
    UseThreadExecutor,
    ValidatedToolArgs,
    WrapModelRequestHandler,
    WrapRunHandler,
    WrapToolExecuteHandler,
)
from pydantic_ai.durable_exec import (
    JSON_CODEC,
    DurabilityEngineSpec,
    ExternalEventWaiter,
    conversation_id_from_run_id,
)
from pydantic_ai.messages import ModelResponse
from pydantic_ai.models import Model, ModelRequestContext
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, ExternalToolset

from entityrt.agents.approvals import AnswerWaiter, question_ids, wait_for_answers
from entityrt.agents.context import current_context, in_format_1_wake, in_handler
from entityrt.agents.inputs import note_messages
from entityrt.agents.live_output import EmittingModel, emit_tool_result
from entityrt.agents.models import MODEL_RETRY
from entityrt.agents.private_api import PerRunToolsets
from entityrt.agents.steps import StepBackend, backtest_model, in_model_step
from entityrt.clock import Duration
from entityrt.entities.model.format_1_questions import AGENT_SLEEP
from entityrt.entities.model.options import Retry
from entityrt.errors import ReplayDiverged, WaitTimeout

T = TypeVar("T")


class Durability(PerRunToolsets):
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
        # An MCP server is connected to inside a step, so a replay connects to none.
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

    async def wrap_run(self, ctx: RunContext[Any], *, handler: WrapRunHandler) -> AgentRunResult[Any]:
        if not in_handler():
            return await super().wrap_run(ctx, handler=handler)
        has_executor = any(isinstance(each, UseThreadExecutor) for each in ctx.capabilities.values())
        with question_ids(), nullcontext() if has_executor else AbstractAgent.using_thread_executor(_DaemonThreads()):
            return await super().wrap_run(ctx, handler=handler)

    # Ids and time, which must be the same in every replay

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
            # The step retries the request. This call turns the SDK's own retries off, for the models that allow that.
            await RetryOnModelErrors[Any](max_attempts=1).prepare_model_request(ctx, request_context)
            note_messages(ctx, request_context.messages)
        return await super().prepare_model_request(ctx, request_context)

    def get_wrapper_model(self, model: Model) -> Model | None:
        return EmittingModel(backtest_model.get() or model, self._stream) if in_model_step.get() else None

    # Tools

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any] | None:
        return toolset.visit_and_replace(self._make_durable) if in_handler() else None

    def _make_durable(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        if isinstance(toolset, ExternalToolset):
            return toolset
        # Any other kind of toolset is made durable by putting it inside a dynamic one.
        return self.wrap_known_toolset(toolset) or self._make_durable(DynamicToolset(lambda _: toolset, id=toolset.id))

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
        return await (emit_tool_result(call, result) if in_handler() else result)

    # Waiting

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults | None:
        return await wait_for_answers(requests, self._answer_timeout) if in_handler() else None

    def external_event_waiter(self) -> ExternalEventWaiter:
        return AnswerWaiter()

    async def durable_sleep(self, seconds: float) -> None:
        if in_format_1_wake():
            with suppress(WaitTimeout):
                await current_context().wait_for(AGENT_SLEEP, timeout=max(seconds, 0))
        else:
            await current_context().sleep(max(seconds, 0))


class SingleRunDurability(Durability):
    """The capability that `run_agent` adds to one run of an agent that has no `Durability`.

    pydantic-ai refuses a model instance that was not registered in advance. A run may choose its model as
    it goes, so each hook here first registers the model of the request.
    """

    def __init__(self, default: Model | str | None, **options: Any) -> None:
        super().__init__(**options)
        self._default = default

    def for_agent(self, agent: AbstractAgent[Any, Any]) -> AbstractCapability[Any]:
        return super().for_agent(_WithModel(agent, self._default))

    async def wrap_model_request(
        self, ctx: RunContext[Any], *, request_context: ModelRequestContext, handler: WrapModelRequestHandler
    ) -> ModelResponse:
        self._register_model_of(request_context)
        return await super().wrap_model_request(ctx, request_context=request_context, handler=handler)

    async def before_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        return await super().before_model_request(ctx, self._register_model_of(request_context))

    async def prepare_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        return await super().prepare_model_request(ctx, self._register_model_of(request_context))

    def _register_model_of(self, request: ModelRequestContext) -> ModelRequestContext:
        self.register_model(f"instance-{id(request.model)}", request.model)
        return request


class _WithModel(WrapperAgent[Any, Any]):
    """An agent with the run's model as its own, because a durability capability refuses an agent that has none."""

    def __init__(self, agent: AbstractAgent[Any, Any], model: Model | str | None) -> None:
        super().__init__(agent)
        self._model = model

    @property
    def model(self) -> Model | str | None:
        return self._model


class _DaemonThreads(Executor):
    """Runs each plain function of an agent in a daemon thread of its own, which cancellation abandons.

    With a pool, a few blocked tools would hold up every other agent, and would keep the process from exiting.
    """

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except StopIteration:  # An asyncio future cannot hold this error, and would never finish.
                future.set_exception(RuntimeError("The function raised StopIteration."))
            except BaseException as error:
                future.set_exception(error)

        Thread(target=run, name="entityrt-agent", daemon=True).start()
        return future
