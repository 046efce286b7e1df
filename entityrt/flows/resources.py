"""Resources: named text with typed state beside it, kept for a session, a user or an org."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, get_args, overload

from pydantic import BaseModel
from typing_extensions import TypeVar

from entityrt.errors import InvalidDefinition
from entityrt.flows.errors import InvalidState, ResourceNotDeclared
from entityrt.flows.shapes import require_model
from entityrt.flows.state import OpenState, StateEditor, StateHandle
from entityrt.flows.storage import CONTENT, FieldEdit
from entityrt.flows.views import ClientView
from entityrt.state.versions import Upgrade, Versioning

Level = Literal["session", "user", "org"]
LEVELS: tuple[Level, ...] = get_args(Level)

State = TypeVar("State", default=Any)
M = TypeVar("M", bound=BaseModel)


class NoState(BaseModel):
    """The state model of a resource that has only text."""


@dataclass(frozen=True, slots=True)
class Resource(Generic[State]):
    """A resource's definition, made by `define_resource`. The block or flow that declares it gives it its name."""

    state: type[BaseModel]
    content: str
    writable: bool
    client: ClientView | None
    scope: Level | None
    version: int = 1
    upgrade: Upgrade | None = None


def define_resource(
    state: type[M] | None = None,
    *,
    content: str = "",
    writable: bool = True,
    client: ClientView | Mapping[str, Any] | bool | None = None,
    scope: Level | None = None,
    version: int = 1,
    upgrade: Upgrade | None = None,
) -> Resource[M]:
    """Define a resource. `content` is its text until a block writes some.

    Clients see nothing of it unless `client` is given: a `ClientView`, a dict of that class's options, or True for all
    the state. `scope` says where a block's `resources` option puts the resource, and defaults to "session".
    `version` and `upgrade` are for its state, as those of a `Scope` are.
    """
    model = require_model(state or NoState, "A resource's state")
    if scope not in (*LEVELS, None):
        raise InvalidDefinition(f"A resource's scope is 'session', 'user' or 'org', not {scope!r}.")
    if not isinstance(content, str):
        raise InvalidDefinition(f"A resource's content is text, not {type(content).__name__}.")
    Versioning(version, upgrade)  # This checks the two.
    return Resource(model, content, writable, _view(client), scope, version, upgrade)


def _view(client: ClientView | Mapping[str, Any] | bool | None) -> ClientView | None:
    if client is None or isinstance(client, bool):
        return ClientView() if client else None
    try:
        return client if isinstance(client, ClientView) else ClientView(**client)
    except TypeError as error:
        raise InvalidDefinition(f"A resource's `client` takes expose, derived, content and live: {error}.") from None


def resources_by_level(resources: object, level: Level | None, owner: str) -> Iterator[tuple[Level, str, Resource]]:
    """Check the resources that `owner` declares, and yield each one's level, name and definition.

    If `level` is None, each resource's own `scope` gives the level.
    """
    if not isinstance(resources, Mapping):
        raise InvalidDefinition(f"The resources of {owner} map names to `define_resource(...)`, not {resources!r}.")
    for name, resource in resources.items():
        if not (isinstance(name, str) and name and isinstance(resource, Resource)):
            raise InvalidDefinition(f"Resource {name!r} of {owner} must be a name with a `define_resource(...)`.")
        if level and resource.scope not in (level, None):
            raise InvalidDefinition(f"Resource {name!r} is defined for the {resource.scope}, but {owner} says {level}.")
        yield level or resource.scope or "session", name, resource


class ResourceHandle(StateHandle[State]):
    """A block's handle on a resource: the state operations, and the resource's text."""

    def __init__(self, opened: OpenState, resource: Resource) -> None:
        super().__init__(opened)
        self._resource = resource

    @property
    def content(self) -> str:
        return str(self._opened.stored.get(CONTENT, self._resource.content))

    async def set_content(self, text: str, *, expected_version: int | None = None) -> bool:
        if not isinstance(text, str):
            raise InvalidState(
                f"The content of the {self._opened.stored.shape.name} is text, not {type(text).__name__}."
            )

        def write(editor: StateEditor) -> list[FieldEdit]:
            return [] if text == self.content else editor.stored.put(CONTENT, text, split=False)

        return await self._apply(write, expected_version)


class Resources:
    """The resources of one scope that the running action declares."""

    def __init__(self, level: str, loaded: Mapping[str, ResourceHandle]) -> None:
        self._level = level
        self._loaded = loaded

    @overload
    def get(self, name: str, typed_as: Resource[M] | type[M]) -> ResourceHandle[M]: ...
    @overload
    def get(self, name: str) -> ResourceHandle: ...
    def get(self, name: str, typed_as: object = None) -> ResourceHandle:
        """Return a resource by name. `typed_as`, its definition or its model, is only for the type checker."""
        if name not in self._loaded:
            raise ResourceNotDeclared(
                f"This action has no {self._level} resource {name!r}. "
                f"Declare it on the block that uses it: `{self._level}_resources={{{name!r}: ...}}`."
            )
        return self._loaded[name]

    def __getitem__(self, name: str) -> ResourceHandle:
        return self.get(name)

    def __getattr__(self, name: str) -> ResourceHandle:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.get(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaded)
