"""Generators: blocks that ask a model. Each model request and tool call is a step."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from pydantic import TypeAdapter

from entityrt.agents.runs import ask, load_pydantic_ai
from entityrt.errors import InvalidDefinition, InvalidValue
from entityrt.flows.blocks import Action, Block, BlockLike, as_block, failing_as
from entityrt.flows.context import BlockContext, Frame
from entityrt.flows.functions import UserFunction
from entityrt.flows.items import HistoryLimit, history_limit
from entityrt.flows.records import STREAMS_TEXT, Item
from entityrt.flows.scopes import BlockOptions
from entityrt.state.values import encode, plain

if TYPE_CHECKING:
    from pydantic_ai import Tool
    from pydantic_ai.messages import ModelMessage
    from pydantic_ai.models import Model

Text = str | Callable[..., Any]
"""Text, or a function of `(input, ctx)` that gives it."""


class Generator(Block):
    def __init__(
        self,
        name: str,
        prompt: Text | None,
        user: Text | None,
        history: bool | HistoryLimit,
        tools: Iterable[BlockLike[Any, Any]],
        model: "Model | Text | None",
        stream: bool,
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
        blocks = [as_block(tool, f"A tool of {what}") for tool in tools]
        self._tools = {re.sub(r"[^\w-]", "_", block.name, flags=re.ASCII)[:64]: block for block in blocks}
        if len(self._tools) < len(blocks):
            raise InvalidDefinition(f"Two tools of {what} have the same name. Rename one.")

    @property
    def children(self) -> Sequence[Block]:
        return list(self._tools.values())

    async def execute(self, input: Any, frame: Frame) -> Any:
        await load_pydantic_ai()
        ctx = BlockContext[Any](frame)
        earlier = [] if self._history is None else await ctx.session.items.history(self._history)
        user = await self._user(input, ctx)
        if self._stream:
            ctx.emit(STREAMS_TEXT, self.name)
        with failing_as(self.name):
            return await ask(
                ctx.entity,
                user if isinstance(user, str) else encode(user, f"The message of generator {self.name!r}"),
                instructions=await self._prompt(input, ctx),
                output_type=self.output_type,
                tools=[_tool(name, block, frame) for name, block in self._tools.items()],
                model=await self._model(input, ctx),
                message_history=[_message(item) for item in earlier],
            )


def generator(
    name: str,
    *,
    prompt: Text | None = None,
    user: Text | None = None,
    history: bool | HistoryLimit = False,
    tools: Iterable[BlockLike[Any, Any]] = (),
    model: "Model | Text | None" = None,
    stream: bool = False,
    **options: Unpack[BlockOptions],
) -> Block:
    """A block whose output is a model's: text, or an `output_schema`. Each request and tool call is a step.

    `prompt` is the instructions, and `user` the message, which is the input unless given. `history`
    adds the session's completed turns, or as many as `{"turns": n}` or `{"tokens": n}` allow. `model`
    is the runtime's unless given. With `stream`, clients see the text as it comes.
    """
    return Generator(name, prompt, user, history, tools, model, stream, options)


def _function(given: object, what: str) -> UserFunction:
    return UserFunction(given if callable(given) else lambda: given, what)


def _limit(history: object, owner: str) -> HistoryLimit | None:
    try:
        return None if history is False else history_limit({} if history is True else history)
    except InvalidValue as error:
        raise InvalidDefinition(f"The `history` of {owner} is True or a limit. {error}") from None


def _message(item: Item) -> "ModelMessage":
    from pydantic_ai.messages import ModelRequest, ModelResponse, TextPart, UserPromptPart

    if item.role == "assistant":
        return ModelResponse([TextPart(item.text)], timestamp=item.created_at)
    return ModelRequest([UserPromptPart(item.text, timestamp=item.created_at)])


def _tool(name: str, block: Block, frame: Frame) -> "Tool[Any]":
    """A tool's arguments are the fields of the block's input, or else one argument, `input`."""
    from pydantic_ai import ModelRetry, Tool

    action = Action(name, block)
    schema = TypeAdapter(action.input_type).json_schema()
    is_spread = "properties" in schema
    if not is_spread:
        definitions = {"$defs": schema.pop("$defs")} if "$defs" in schema else {}
        required = [] if action.input_type is Any else ["input"]
        schema = {"type": "object", "properties": {"input": schema}, "required": required, **definitions}

    async def call(**arguments: Any) -> Any:
        try:
            input = action.load_input(arguments if is_spread else arguments.get("input"))
        except InvalidValue as error:
            raise ModelRetry(str(error)) from None
        return plain(await block.run(input, frame), f"The output of {block.name!r}")

    return Tool.from_schema(call, name, block.description or None, schema)
