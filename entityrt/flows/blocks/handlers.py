"""Blocks made from one function: handlers, which do work, and routers, which choose who does."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Concatenate, Protocol, TypeVar, Unpack, overload

from pydantic import BaseModel

from entityrt.entities.wake.threads import in_thread
from entityrt.errors import Fatal, InvalidDefinition
from entityrt.flows.blocks.block import Block, failing_as
from entityrt.flows.blocks.functions import Function, common_type
from entityrt.flows.blocks.needs import BlockOptions
from entityrt.flows.running.context import BlockContext
from entityrt.flows.running.frames import Frame

A = TypeVar("A")
B = TypeVar("B")

BlockLike = Block[A, B] | Callable[..., Any]
"""A bare function stands for a handler with no options."""


class Handler(Block[A, B]):
    def __init__(self, fn: Callable[..., Any], name: str | None, options: Mapping[str, Any]) -> None:
        name = name or _name_of(fn)
        self._function = function = Function(fn, f"Handler {name!r}")
        super().__init__(name, options, function.input_type, function.output_type, inspect.getdoc(fn))

    async def execute(self, input: Any, frame: Frame) -> Any:
        function, ctx = self._function, BlockContext[Any](frame)
        if isinstance(input, list | dict | set | BaseModel):
            input = deepcopy(input)  # Later blocks would see an edit of it, but not after a crash.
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
    """Make a block of a function of `(input, ctx)`, named for it and typed by its annotations.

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
    is_pure = True

    def __init__(self, fn: Callable[..., Any], name: str | None, routes: object, options: Mapping[str, Any]) -> None:
        name = name or _name_of(fn)
        self._choose = Function(fn, f"Router {name!r}")
        self._routes = _named(routes, f"router {name!r}")
        output_type = common_type([route.output_type for route in self._routes.values()])
        super().__init__(name, options, self._choose.input_type, output_type, inspect.getdoc(fn))

    @property
    def children(self) -> Sequence[Block]:
        return list(self._routes.values())

    async def execute(self, input: Any, frame: Frame) -> Any:
        with failing_as(self.name):
            # A step of its own, so that recovery keeps to a choice that came from a model or a coin.
            route = await frame.places.entity.step("route", self._route, input, frame)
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
