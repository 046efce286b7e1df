"""Generators: blocks that ask a model. Each model request and tool call is a step."""

import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

from pydantic import TypeAdapter

from entityrt.agents.context import checks_agent_steps, in_format_1_wake
from entityrt.agents.runs import ask, load_pydantic_ai
from entityrt.agents.stored_messages import shorten_values
from entityrt.errors import InvalidDefinition, InvalidValue
from entityrt.flows.blocks import Action, Block, BlockLike, as_block, failing_as
from entityrt.flows.context import BlockContext, Frame
from entityrt.flows.errors import BlockFailed, ClientError
from entityrt.flows.functions import UserFunction
from entityrt.flows.items import HistoryLimit, add_item, history_limit, recall
from entityrt.flows.records import STREAMS_TEXT, TOOL_CALL, TOOL_RESULT, Item
from entityrt.flows.scopes import BlockOptions
from entityrt.limits import HISTORY_TOKENS
from entityrt.state.values import encode, plain

if TYPE_CHECKING:
    from pydantic_ai import Tool
    from pydantic_ai.messages import ModelMessage
    from pydantic_ai.models import Model

Text = str | Callable[..., Any]
"""Text, or a function of `(input, ctx)` that gives it."""


class Generator(Block):
    """A block that asks a model. If it has history or shows its tool calls, each call becomes a pair of items."""

    def __init__(
        self,
        name: str,
        prompt: Text | None,
        user: Text | None,
        history: bool | HistoryLimit,
        tools: Iterable[BlockLike[Any, Any]],
        model: "Model | Text | None",
        stream: bool,
        show_tool_calls: bool,
        options: Mapping[str, Any],
    ) -> None:
        what = f"generator {name!r}"
        self._prompt = _function(prompt, f"The `prompt` of {what}")
        self._user = _function((lambda input: input) if user is None else user, f"The `user` of {what}")
        self._model = _function(model, f"The `model` of {what}")
        declared = (function.input_type for function in (self._user, self._prompt) if function.input_type is not Any)
        super().__init__(name, options, next(declared, Any), str)
        self._history = _limit(history, what)
        self._stream = stream
        self._show_tool_calls = show_tool_calls
        blocks = [as_block(tool, f"A tool of {what}") for tool in tools]
        self._tools = {re.sub(r"[^\w-]", "_", block.name, flags=re.ASCII)[:64]: block for block in blocks}
        if len(self._tools) < len(blocks):
            raise InvalidDefinition(f"Two tools of {what} have the same name. Rename one.")

    @property
    def children(self) -> Sequence[Block]:
        return list(self._tools.values())

    def is_pure_step(self) -> bool:
        return checks_agent_steps()

    async def execute(self, input: Any, frame: Frame) -> Any:
        await load_pydantic_ai()
        ctx = BlockContext[Any](frame)
        earlier = []
        if self._history is not None:
            budget: HistoryLimit = {} if in_format_1_wake() else {"tokens": HISTORY_TOKENS}
            earlier = recall(ctx.entity, budget | self._history, self._tools)
        user = await self._user(input, ctx)
        if self._stream:
            ctx.emit(STREAMS_TEXT, self.name)
        with failing_as(self.name):
            return await ask(
                ctx.entity,
                user if isinstance(user, str) else encode(user, f"The message of generator {self.name!r}"),
                instructions=await self._prompt(input, ctx),
                output_type=self.output_type,
                tools=[
                    _tool(name, block, partial(self._call_tool, name, frame)) for name, block in self._tools.items()
                ],
                model=await self._model(input, ctx),
                message_history=_messages(earlier),
            )

    async def _call_tool(self, tool: str, frame: Frame, args: dict[str, Any], input: Any) -> Any:
        """Run a tool's block, and add the call and its end to the session's items."""
        block, show = self._tools[tool], self._show_tool_calls
        what = f"The output of {block.name!r}"
        if in_format_1_wake() or (self._history is None and not show):
            return plain(await block.run(input, frame), what)

        async def add(type: str, role: str, client: bool = show, history: bool = True, **content: Any) -> Item:
            (fitted,) = shorten_values([content])
            return await add_item(frame.scopes.entity, fitted, type=type, role=role, client=client, history=history)

        call = (await add(TOOL_CALL, "assistant", block=self.name, tool=tool, args=args)).id
        try:
            result = plain(await block.run(input, frame), what)
        except BlockFailed as failure:
            # The model hears the error, but its text may quote private state.
            await add(TOOL_RESULT, "tool", client=False, call=call, tool=tool, error=str(failure))
            if show:
                shown = failure.message if failure.is_a(ClientError) else "The tool failed."
                await add(TOOL_RESULT, "tool", history=False, call=call, tool=tool, error=shown)
            raise
        await add(TOOL_RESULT, "tool", call=call, tool=tool, result=result)
        return result


def generator(
    name: str,
    *,
    prompt: Text | None = None,
    user: Text | None = None,
    history: bool | HistoryLimit = False,
    tools: Iterable[BlockLike[Any, Any]] = (),
    model: "Model | Text | None" = None,
    stream: bool = False,
    show_tool_calls: bool = False,
    **options: Unpack[BlockOptions],
) -> Block:
    """Make a block whose output comes from a model: text, or an `output_schema`. Each request and tool call is a step.

    `prompt` is the instructions. `user` is the message, which defaults to the input. `history` adds the session's
    completed turns, with their calls to this generator's tools, and `{"turns": n}` or `{"tokens": n}` limits them.
    `model` defaults to the runtime's. With `stream`, clients see the text as it comes. With `show_tool_calls`,
    they see each tool call and its result as items.
    """
    return Generator(name, prompt, user, history, tools, model, stream, show_tool_calls, options)


def _function(given: object, what: str) -> UserFunction:
    return UserFunction(given if callable(given) else lambda: given, what)


def _limit(history: object, owner: str) -> HistoryLimit | None:
    try:
        return None if history is False else history_limit({} if history is True else history)
    except InvalidValue as error:
        raise InvalidDefinition(f"The `history` of {owner} is True or a limit. {error}") from None


def _messages(items: Sequence[Item]) -> "list[ModelMessage]":
    """Items as a model's history. Each tool call is followed at once by its result, as providers require."""
    from pydantic_ai.messages import ModelRequest, ModelResponse, TextPart, ToolCallPart, ToolReturnPart, UserPromptPart

    ends = {item.content["call"]: item.content for item in items if item.type == TOOL_RESULT}
    messages: list[ModelMessage] = []
    for item in items:
        time = item.created_at
        if item.type == TOOL_CALL:
            # Some providers reuse call ids from turn to turn, and some accept only nine letters and digits.
            tool, id, end = item.content["tool"], f"c{item.id:08d}", ends[item.id]
            result = end["result"] if "result" in end else end["error"]
            returned = ToolReturnPart(
                tool, result, id, timestamp=time, outcome="failed" if "error" in end else "success"
            )
            messages.append(ModelResponse([ToolCallPart(tool, item.content["args"], id)], timestamp=time))
            messages.append(ModelRequest([returned]))
        elif item.role == "assistant":
            messages.append(ModelResponse([TextPart(item.text)], timestamp=time))
        elif item.type != TOOL_RESULT:
            messages.append(ModelRequest([UserPromptPart(item.text, timestamp=time)]))
    return messages


def _tool(name: str, block: Block, run: Callable[[dict[str, Any], Any], Awaitable[Any]]) -> "Tool[Any]":
    """Describe a block as a tool. Its arguments are the fields of the block's input, or else one argument, `input`.

    `run` is given the arguments as the model sent them, and the input that they make.
    """
    from pydantic_ai import ModelRetry

    from entityrt.agents.tool_schemas import tool_from_schema

    action = Action(name, block)
    schema = TypeAdapter(action.input_type).json_schema()
    is_spread = "properties" in schema
    if not is_spread:
        definitions = {"$defs": schema.pop("$defs")} if "$defs" in schema else {}
        required = [] if action.input_type is Any else ["input"]
        schema = {"type": "object", "properties": {"input": schema}, "required": required, **definitions}

    async def call(**arguments: Any) -> Any:
        # A model may name a lone argument as the tool's description does, and not `input`.
        lone = next(iter(arguments.values())) if len(arguments) == 1 else arguments.get("input")
        try:
            input = action.load_input(arguments if is_spread else lone)
        except InvalidValue as error:
            raise ModelRetry(str(error)) from None
        return await run(arguments, input)

    return tool_from_schema(call, name, block.description or None, schema)
