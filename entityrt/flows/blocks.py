"""`Block`, the unit of work in a flow, with its two simplest kinds: handlers and routers.

A block runs as a step of its session's entity, so a block that has finished never runs again. An `Action`
is a block that a flow lets callers run by name.
"""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, ClassVar, Concatenate, Generic, Protocol, Unpack, overload

from pydantic import BaseModel, ValidationError
from typing_extensions import TypeVar

from entityrt.clock import seconds
from entityrt.entities.model.options import Retry
from entityrt.entities.wake.tasks import in_thread
from entityrt.errors import Fatal, InvalidDefinition, InvalidValue, StepFailed
from entityrt.flows.context import BlockContext, Frame
from entityrt.flows.errors import BlockFailed, InvalidInput
from entityrt.flows.functions import UserFunction, checkable, common_type, validate
from entityrt.flows.scopes import BlockDeclarations, BlockOptions
from entityrt.flows.shapes import StateDeclaration, StateShape
from entityrt.state.large_values import deep_copy, parse, sparing_the_loop
from entityrt.state.values import codec, dumps, explain, plain
from entityrt.state.versions import Versioning

In = TypeVar("In", default=Any, contravariant=True)
Out = TypeVar("Out", default=Any, covariant=True)

_NAME = re.compile(r"[^'\x00-\x1f\ud800-\udfff]{1,200}")


class Block(ABC, Generic[In, Out]):
    """A typed unit of work. It is immutable and refers to no flow, so any number of flows can share it."""

    is_sequencer: ClassVar[bool] = False
    is_pure: ClassVar[bool] = False
    """Whether the block only arranges other blocks, so that a replay can safely run its body again."""

    def __init__(
        self,
        name: str,
        options: Mapping[str, Any],
        input_type: Any = Any,
        output_type: Any = Any,
        doc: str | None = None,
    ) -> None:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InvalidDefinition(f"A block's name is 1 to 200 characters on one line with no ', not {name!r}.")
        self.name = name
        self.declarations = BlockDeclarations.of(f"block {name!r}", options)
        self.description: str = options.get("description") or doc or ""
        self.input_type = checkable(options.get("input_schema") or input_type)
        self.output_type = checkable(options.get("output_schema") or output_type)
        self.state: type[BaseModel] | None = None
        """The block's own model for the state that each of its executions holds for the blocks inside."""
        self.versioning = Versioning()
        self._retry: Retry | None = options.get("retry")
        if not isinstance(self._retry, Retry | None):
            raise InvalidDefinition(f"The `retry` of block {name!r} must be a `Retry(...)`, not {self._retry!r}.")
        timeout = options.get("timeout")
        self._timeout = None if timeout is None else seconds(timeout, "timeout")

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()} {self.name!r}>"

    @property
    def children(self) -> Sequence["Block"]:
        return ()

    @property
    def accepts(self) -> Sequence[Any]:
        """The types that the input must fit: those of all the blocks that receive the input unchanged."""
        return [self.input_type]

    def walk(self) -> Iterator["Block"]:
        """Yield this block and every block inside it."""
        yield self
        for child in self.children:
            yield from child.walk()

    @cached_property
    def shape(self) -> StateShape:
        """The shape of the state that this block holds, declared by the block and by those that target it."""
        inside = [block for child in self.children for block in child.walk()]
        nearest = self._under_same_sequencer() if self.is_sequencer else ()
        declared = [
            (self.state, self),
            *((block.declarations.states.get("sequencer"), block) for block in nearest),
            *((block.declarations.targets.get(self.name), block) for block in inside),
        ]
        return StateShape(
            f"state of {self.name!r}",
            [StateDeclaration(model, by.declarations.by) for model, by in declared if model],
            self.versioning,
        )

    def check(self) -> None:
        """Raise `SchemaConflictError` if the blocks inside this one disagree about its state."""
        _ = self.shape

    def _under_same_sequencer(self) -> Iterator["Block"]:
        for child in self.children:
            if not child.is_sequencer:
                yield child
                yield from child._under_same_sequencer()

    def is_pure_step(self) -> bool:
        return self.is_pure

    async def run(self, input: In, parent: Frame, name: str | None = None) -> Out:
        """Run the block as a step inside `parent`. A finished step is not repeated. Raises `BlockFailed`."""
        with failing_as(self.name):
            output: Out = await parent.scopes.entity.step(
                name or self.name,
                self.enter,
                input,
                parent,
                returns=self.output_type,
                retry=self._retry,
                timeout=self._timeout,
                pure=self.is_pure_step(),
            )
        return output

    async def enter(self, input: Any, parent: Frame) -> Any:
        """Validate the input, execute the block in a new frame, and validate the output."""
        frame = parent.inside(self)
        output = await self.execute(await self._validated(self.input_type, input, "input"), frame)
        return await self._validated(self.output_type, output, "output")

    async def _validated(self, declared: Any, value: Any, part: str) -> Any:
        if declared is Any:
            return value
        return await sparing_the_loop(value, partial(validate, declared, value, f"The {part} of {self.name!r}"))

    @abstractmethod
    async def execute(self, input: Any, frame: Frame) -> Any:
        """Do the work that is particular to this kind of block."""


@contextmanager
def failing_as(block: str) -> Iterator[None]:
    """Turn a `StepFailed` into a `BlockFailed` that names this block, or the inner block that first failed."""
    try:
        yield
    except StepFailed as failed:
        # `from` tells the runtime that the step's failure escaped, so that a retry runs the step again.
        raise BlockFailed.parse(
            block, failed.error, traceback=failed.traceback, fatal=failed.fatal, error_classes=failed.error_classes
        ) from failed


A = TypeVar("A")
B = TypeVar("B")

BlockLike = Block[A, B] | Callable[..., Any]
"""A block, or a bare function, which stands for a handler with no options."""


class Handler(Block[A, B]):
    """A block that calls one function."""

    def __init__(self, fn: Callable[..., Any], name: str | None, options: Mapping[str, Any]) -> None:
        name = name or _name_of(fn)
        self._function = function = UserFunction(fn, f"Handler {name!r}")
        super().__init__(name, options, function.input_type, function.output_type, inspect.getdoc(fn))

    async def execute(self, input: Any, frame: Frame) -> Any:
        function, ctx = self._function, BlockContext[Any](frame)
        if isinstance(input, list | dict | set | BaseModel):
            # Without a copy, later blocks would see edits to the input, but not after a crash.
            input = await sparing_the_loop(input, partial(deep_copy, input))
        if function.is_async:
            return await function.call(input, ctx)
        output = await in_thread(partial(function.call, input, ctx))
        return await output if inspect.isawaitable(output) else output


class _MakesHandler(Protocol):
    @overload
    def __call__(self, fn: Callable[Concatenate[A, ...], Awaitable[B]], /) -> Block[A, B]: ...
    @overload
    def __call__(self, fn: Callable[Concatenate[A, ...], B], /) -> Block[A, B]: ...


@overload
def handler(
    fn: Callable[Concatenate[A, ...], Awaitable[B]], /, *, name: str | None = None, **options: Unpack[BlockOptions]
) -> Block[A, B]: ...
@overload
def handler(
    fn: Callable[Concatenate[A, ...], B], /, *, name: str | None = None, **options: Unpack[BlockOptions]
) -> Block[A, B]: ...
@overload
def handler(fn: str | None = None, /, *, name: str | None = None, **options: Unpack[BlockOptions]) -> _MakesHandler: ...
def handler(fn: Any = None, /, *, name: str | None = None, **options: Unpack[BlockOptions]) -> Any:
    """Make a block from a function of `(input, ctx)`. The block takes the function's name and annotated types.

    A plain function runs in a thread.
    """
    if fn is None or isinstance(fn, str):
        return partial(Handler, name=name or fn, options=options)
    return Handler(fn, name, options)


def as_block(candidate: object, what: str) -> Block:
    if isinstance(candidate, Block):
        return candidate
    if not callable(candidate):
        raise InvalidDefinition(f"{what} must be a block or a function of `(input, ctx)`, not {candidate!r}.")
    return Handler(candidate, None, {})


class Router(Block):
    """A block whose function chooses which of several blocks runs."""

    is_pure = True

    def __init__(self, fn: Callable[..., Any], name: str | None, routes: object, options: Mapping[str, Any]) -> None:
        name = name or _name_of(fn)
        self._choose = UserFunction(fn, f"Router {name!r}")
        self._routes = _named(routes, f"router {name!r}")
        output_type = common_type([route.output_type for route in self._routes.values()])
        super().__init__(name, options, self._choose.input_type, output_type, inspect.getdoc(fn))

    @property
    def children(self) -> Sequence[Block]:
        return list(self._routes.values())

    async def execute(self, input: Any, frame: Frame) -> Any:
        with failing_as(self.name):
            # The choice is a step, so that recovery repeats it even if it came from a model or from chance.
            route = await frame.scopes.entity.step("route", self._route, input, frame)
        return await self._routes[route].run(input, frame)

    async def _route(self, input: Any, frame: Frame) -> str:
        choice = await self._choose(input, BlockContext[Any](frame))
        for name, route in self._routes.items():
            if choice is route or choice == name:
                return name
        raise Fatal(f"Router {self.name!r} chose {choice!r}, which is not among its routes: {', '.join(self._routes)}.")


def router(
    name: str | None = None, *, routes: Iterable[Block] | Mapping[str, Block], **options: Unpack[BlockOptions]
) -> Callable[[Callable[Concatenate[A, ...], object]], Block[A, Any]]:
    """Make a block of a function of `(input, ctx)` that returns one of `routes`, or its name.

    That route gets the input, and gives the output.
    """
    return lambda fn: Router(fn, name, routes, options)


def _named(routes: object, owner: str) -> dict[str, Block]:
    if isinstance(routes, Mapping):
        pairs = [(str(name), as_block(route, f"Route {name!r} of {owner}")) for name, route in routes.items()]
    else:
        blocks = [as_block(route, f"A route of {owner}") for route in routes] if isinstance(routes, Iterable) else []
        pairs = [(block.name, block) for block in blocks]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InvalidDefinition(f"The `routes` of {owner} must be one or more blocks, each with a name of its own.")
    return dict(pairs)


def _name_of(fn: Any) -> str:
    while isinstance(fn, partial):
        fn = fn.func
    return str(getattr(fn, "__name__", type(fn).__name__)).strip("<>")


class Action:
    """A block that callers can run by name. It converts their input to JSON for the inbox, and back."""

    def __init__(self, name: str, block: Block) -> None:
        self.name = name
        self.block = block
        self.resources = frozenset(
            (level, name)
            for inner in block.walk()
            for level, named in inner.declarations.resources.items()
            for name in named
        )
        self._accepts = block.accepts
        self.input_type = common_type(self._accepts)
        """The input's type, or `Any` if the blocks that receive the input declare different types."""
        self._what = f"The input of action {name!r}"

    def dump_input(self, input: object) -> Any:
        """Validate a caller's input, and return it as JSON values. Raises `InvalidInput`."""
        try:
            if self.input_type is not Any:
                valid = validate(self.input_type, input, self._what)
                return parse(codec(self.input_type).dump(valid, self._what))
            stored = plain(input, self._what)
            for declared in self._accepts:
                validate(declared, stored, self._what)
        except ValidationError as error:
            raise InvalidInput(f"{self._what} cannot be stored: {explain(error)}.") from error
        except InvalidValue as error:
            raise InvalidInput(str(error)) from error
        return stored

    def load_input(self, stored: object) -> Any:
        """Turn a stored input into the input's type. It is validated again, since any sender can post a message."""
        if self.input_type is Any:
            return self.dump_input(stored)
        try:
            return codec(self.input_type).load(dumps(stored))
        except ValueError:
            return validate(self.input_type, stored, self._what, InvalidInput)
