"""Calls the functions that users give to blocks, and validates values against the functions' annotations."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import BaseModel, PydanticUserError, ValidationError

from entityrt.errors import InvalidDefinition, InvalidValue
from entityrt.state import annotations
from entityrt.state.values import codec, explain


class UserFunction:
    """A user's function of `(input, ctx)`. It may be async or plain, and may omit `ctx` or both parameters."""

    def __init__(self, fn: Callable[..., Any], what: str) -> None:
        if not callable(fn):
            raise InvalidDefinition(f"{what} must be a function of `(input, ctx)`, not {fn!r}.")
        self.fn = fn
        self.is_async = inspect.iscoroutinefunction(fn) or inspect.iscoroutinefunction(type(fn).__call__)
        signature = _signature(fn)
        parameters = [
            p for p in signature.parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        if parameters and parameters[0].name == "ctx":  # An entity's handler takes `ctx` first.
            raise InvalidDefinition(f"{what} must take `(input, ctx)`: the input comes first, even if it is not used.")
        # A second parameter with a default, as in `lambda value, n=n:`, gets the context only if it is named `ctx`.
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
        return annotations.signature(fn)
    except ValueError:  # Some built-ins, such as `str`, have no signature.
        return inspect.signature(lambda input: None)


def _resolve(fn: Any, annotation: Any) -> Any:
    try:
        return annotations.resolve(fn, annotation, callers=True)
    except NameError as error:
        raise InvalidDefinition(
            f"The annotation {annotation!r} names a type that is not defined yet, so values cannot be checked "
            "against it. Define or import the type before the block."
        ) from error


def checkable(declared: Any) -> Any:
    """Return the type if pydantic can validate it, and otherwise `Any`."""
    try:
        codec(declared)
    except PydanticUserError:
        return Any
    return declared


def common_type(types: Sequence[Any]) -> Any:
    """Return the type if all the types are the same, and otherwise `Any`."""
    return types[0] if all(other == types[0] for other in types) else Any


def validate(declared: Any, value: Any, what: str, error_class: type[InvalidValue] = InvalidValue) -> Any:
    """Return the value as an instance of the declared type. `what` names the value in the error."""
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
