"""Calls the functions that users give to blocks, and validates values against the functions' annotations."""

import inspect
import typing
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pydantic import BaseModel, PydanticUserError, ValidationError

from entityrt.errors import InvalidDefinition, InvalidValue
from entityrt.state.values import codec, explain


class UserFunction:
    """It may be async or plain, and may leave out `ctx`, or both parameters."""

    def __init__(self, fn: Callable[..., Any], what: str) -> None:
        if not callable(fn):
            raise InvalidDefinition(f"{what} must be a function of `(input, ctx)`, not {fn!r}.")
        self.fn = fn
        self.is_async = inspect.iscoroutinefunction(fn) or inspect.iscoroutinefunction(type(fn).__call__)
        signature = _signature(fn)
        parameters = [
            p for p in signature.parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        if parameters and parameters[0].name == "ctx":  # As an entity's handler has it.
            raise InvalidDefinition(f"{what} must take `(input, ctx)`: the input comes first, even if it is not used.")
        # A default, as in `lambda value, n=n:`, is not a place for the context unless it is named so.
        self._arity = min(len(parameters), 1) + sum(p.default is p.empty or p.name == "ctx" for p in parameters[1:2])
        try:
            signature.bind(*[None] * self._arity)
        except TypeError as error:
            raise InvalidDefinition(f"{what} must take `(input, ctx)`, or only `input`: {error}.") from None
        self.input_type = _resolve(fn, parameters[0].annotation) if parameters else Any
        self.output_type = fn if isinstance(fn, type) else _resolve(fn, signature.return_annotation)

    def call(self, input: Any, ctx: Any) -> Any:
        return self.fn(*(input, ctx)[: self._arity])

    async def __call__(self, input: Any, ctx: Any) -> Any:
        result = self.call(input, ctx)
        return await result if inspect.isawaitable(result) else result


def _signature(fn: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(fn)
    except ValueError:  # Some built-ins, such as `str`, have none.
        return inspect.signature(lambda input: None)


def _resolve(fn: Any, annotation: Any) -> Any:
    """Each annotation alone, because another, such as the context's, may be for type checkers only."""
    if annotation is inspect.Signature.empty:
        return Any
    while isinstance(fn, partial):
        fn = fn.func
    holder = type("Holder", (), {"__annotations__": {"value": annotation}})
    names = getattr(inspect.unwrap(fn), "__globals__", {})
    try:
        return typing.get_type_hints(holder, names, include_extras=True)["value"]
    except NameError:
        return _resolve_nearby(holder, names, annotation)


def _resolve_nearby(holder: type, names: dict[str, Any], annotation: Any) -> Any:
    """A quoted annotation may name a class that is local to the function in which the block is defined."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_globals is names:
            try:
                return typing.get_type_hints(holder, names, frame.f_locals, include_extras=True)["value"]
            except NameError:
                pass
        frame = frame.f_back
    raise InvalidDefinition(
        f"The annotation {annotation!r} names a type that is not defined yet, so values cannot be checked "
        "against it. Define or import the type before the block."
    )


def checkable(declared: Any) -> Any:
    """The type, or `Any` if pydantic cannot check it."""
    try:
        codec(declared)
    except PydanticUserError:
        return Any
    return declared


def common_type(types: Sequence[Any]) -> Any:
    """The type that they all are, or else `Any`."""
    return types[0] if all(other == types[0] for other in types) else Any


def validate(declared: Any, value: Any, what: str, error_class: type[InvalidValue] = InvalidValue) -> Any:
    if declared is Any:
        return value
    try:
        try:
            return codec(declared).validate(value)
        except ValidationError:
            if not isinstance(value, BaseModel):
                raise
            return codec(declared).validate(value.model_dump())  # Another model may have the same fields.
    except ValidationError as error:
        name = declared.__name__ if isinstance(declared, type) else str(declared)
        raise error_class(f"{what} does not fit {name}: {explain(error)}.") from error
