"""Entity types, and the registry that holds an application's."""

import inspect
import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Protocol, TypeVar

from pydantic import BaseModel, ValidationError

from entityrt.clock import Duration, seconds
from entityrt.entities.model.options import OnFailure, Retry, require_count, require_on_failure
from entityrt.errors import InvalidArgs, InvalidDefinition, InvalidValue
from entityrt.log.events import Record
from entityrt.state.annotations import signature
from entityrt.state.schemas import Schema, require_schema
from entityrt.state.values import codec, dumps, explain
from entityrt.state.views import View

Handler = Callable[[Any], Awaitable[Any]]
H = TypeVar("H", bound=Handler)

_TYPE_NAME = re.compile(r"[^/%\s\x00-\x1f\ud800-\udfff]{1,200}")
DEFAULT_RETRY = Retry()


class Scratch(Protocol):
    """The rows of an entity type that belong to its running wake, as a flow's request state does."""

    def clear(self, view: View) -> list[Record]:
        """The events that remove them when the wake has ended."""

    def restore(self, then: View, now: View) -> list[Record]:
        """The events that bring them back from an earlier view, when a wake that failed is resumed."""


@dataclass(frozen=True, slots=True)
class EntityType:
    name: str
    handler: Handler
    state: type[Schema] = Schema
    args: type[BaseModel] | None = None
    retry: Retry = DEFAULT_RETRY
    concurrency: int | None = None
    timeout: Duration | None = None
    on_failure: OnFailure | None = field(default=None, kw_only=True)
    """None leaves it to the runtime."""
    scratch: Scratch | None = field(default=None, kw_only=True)
    messages: Mapping[Any, type[BaseModel]] = field(default_factory=dict, hash=False, kw_only=True)
    """Payload models by message type. The key None stands for a message with no type."""

    def __post_init__(self) -> None:
        _check_name(self.name)
        _check_handler(self.name, self.handler)
        require_schema(self.state, f"The `state` of {self.name!r}")
        if self.args is not None and not (isinstance(self.args, type) and issubclass(self.args, BaseModel)):
            raise InvalidDefinition(f"The `args` of {self.name!r} must be a pydantic model class, not {self.args!r}.")
        _check_messages(self.name, self.messages)
        if not isinstance(self.retry, Retry):
            raise InvalidDefinition(f"The `retry` of {self.name!r} must be a `Retry(...)`, not {self.retry!r}.")
        if self.concurrency is not None:
            require_count(self.concurrency, "concurrency")
        if self.timeout is not None:
            seconds(self.timeout, "timeout")
        if self.on_failure is not None:
            require_on_failure(self.on_failure)

    def load_args(self, stored: dict[str, Any], url: str) -> Any:
        if self.args is None:
            return stored
        try:
            return codec(self.args).load(dumps(stored))
        except ValidationError as error:
            raise InvalidArgs(f"The stored args of {url} do not fit {self.args.__name__}: {explain(error)}.") from error

    def load_payload(self, stored: object, type: str | None, url: str) -> Any:
        """A stored payload, as an instance of its model if the message's type has one."""
        if (model := self.messages.get(type)) is None:
            return stored
        try:
            return codec(model).load(dumps(stored))
        except ValidationError as error:
            what = describe_message(url, type)
            raise InvalidValue(f"{what} does not fit {model.__name__}: {explain(error)}.") from error


def describe_message(url: str, type: str | None) -> str:
    return f"The message to {url}" if type is None else f"The {type!r} message to {url}"


def _check_messages(name: str, messages: object) -> None:
    if not isinstance(messages, Mapping) or not all(
        (key is None or (isinstance(key, str) and key)) and isinstance(model, type) and issubclass(model, BaseModel)
        for key, model in messages.items()
    ):
        raise InvalidDefinition(
            f"The `messages` of {name!r} must map message types to pydantic model classes, "
            f'such as {{"refund": Refund}}, not {messages!r}.'
        )


def _check_name(name: object) -> None:
    if callable(name):
        raise InvalidDefinition('`define` takes the type\'s name first: `@registry.define("name")`.')
    if not isinstance(name, str) or not _TYPE_NAME.fullmatch(name):
        raise InvalidDefinition(
            f"{name!r} cannot name an entity type. It goes into URLs, so use 1 to 200 characters with no space, / or %."
        )


def _check_handler(name: str, handler: Any) -> None:
    if not (inspect.iscoroutinefunction(handler) or inspect.iscoroutinefunction(type(handler).__call__)):
        raise InvalidDefinition(
            f"The handler of {name!r} is not async. Write `async def {getattr(handler, '__name__', 'handler')}(ctx)`, "
            "and run blocking code with `await ctx.step(...)`."
        )
    try:
        signature(handler).bind(None)
    except TypeError as error:
        raise InvalidDefinition(f"The handler of {name!r} must take one argument, `ctx`: {error}.") from None


class Registrable(Protocol):
    """Something that is built on entity types, such as a flow."""

    def register(self, registry: "Registry") -> None: ...


class Registry:
    """An application's entity types."""

    def __init__(self) -> None:
        self._types: dict[str, EntityType] = {}
        self.extensions: dict[str, Any] = {}
        """What the layers above have registered, each under its own name."""

    @property
    def types(self) -> Mapping[str, EntityType]:
        return MappingProxyType(self._types)

    def define(
        self,
        name: str,
        *,
        state: type[Schema] | None = None,
        args: type[BaseModel] | None = None,
        retry: Retry = DEFAULT_RETRY,
        concurrency: int | None = None,
        timeout: Duration | None = None,
        on_failure: OnFailure | None = None,
        messages: Mapping[Any, type[BaseModel]] | None = None,
    ) -> Callable[[H], H]:
        """Make the decorated async function the handler of a type.

        `concurrency` bounds how many entities of the type run at once in one process. An attempt
        that runs for longer than `timeout` fails. Time spent parked does not count. With
        `on_failure="hold"`, a wake that diverges or uses up its attempts is kept until `Runtime.resume`.

        `messages` gives payload models by message type, and under None, the model for messages with no type. A payload
        that does not fit is refused at its sender's call, and the handler gets an instance. Other types are unchecked.
        """
        _check_name(name)

        def register(handler: H) -> H:
            schema, models = Schema if state is None else state, {} if messages is None else messages
            self.add(
                EntityType(
                    name, handler, schema, args, retry, concurrency, timeout, messages=models, on_failure=on_failure
                )
            )
            return handler

        return register

    def add(self, definition: EntityType | Registrable) -> None:
        """Add a flow, or another registry's entity type."""
        if not isinstance(definition, EntityType):
            if not callable(getattr(definition, "register", None)):
                raise InvalidDefinition(f"`add` takes a flow, not {definition!r}. For a handler, use `define`.")
            definition.register(self)
        elif self._types.setdefault(definition.name, definition) is not definition:
            raise InvalidDefinition(f"The entity type {definition.name!r} is defined twice. Give one another name.")

    def with_defaults(self, *defaults: EntityType, on_failure: OnFailure = "fail") -> "Registry":
        """A copy that also has these types, unless their names are taken. `on_failure` is for types that set none."""
        copy = Registry()
        copy._types = {type.name: type for type in defaults} | self._types
        for name, type in copy._types.items():
            if type.on_failure is None and on_failure != "fail":
                copy._types[name] = replace(type, on_failure=on_failure)
        copy.extensions = self.extensions
        return copy
