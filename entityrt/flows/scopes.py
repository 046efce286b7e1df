"""A flow's scopes: what it says of them, merged with what its blocks say."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple

from pydantic import BaseModel

from entityrt.entities.model.options import require_count
from entityrt.errors import InvalidDefinition
from entityrt.flows.addresses import scope_db
from entityrt.flows.blocks.needs import Needs
from entityrt.flows.errors import SchemaConflictError
from entityrt.flows.records import Binding
from entityrt.flows.resources import Level, Resource, placed
from entityrt.flows.state.models import require_model
from entityrt.flows.state.shapes import Declaration, Shape
from entityrt.flows.views import ClientView, Derive

_warned: set[tuple[str, str]] = set()


@dataclass(frozen=True, slots=True)
class Scope:
    """What a flow itself says of its request, session, user or org scope. Clients see only `expose` and `derived`."""

    state: type[BaseModel] | None = None
    _: KW_ONLY
    expose: Collection[str] = ()
    """Fields that reach the client as they are."""
    derived: Mapping[str, Derive] = field(default_factory=dict)
    """Values for the client, each computed from a `ctx` with `state` and `resources`."""
    resources: Mapping[str, Resource] = field(default_factory=dict)
    """They win over a block's of the same name."""
    history_window: int = 50
    """Of the session: how many completed turns a request can see."""
    isolated: bool = False
    """Of the user or org: keep its state and resources apart from those of other flows."""
    client_data: Mapping[str, Derive] | None = None
    """The old name of `derived`."""


class Held(NamedTuple):
    """A resource of a flow."""

    resource: Resource
    shape: Shape
    is_ambient: bool
    """Whether only the flow declares it, so that it is there for every action."""


class MergedScope:
    def __init__(self, kind: str, name: Level | str, scope: Scope, needs: Iterable[Needs]) -> None:
        owner = f"the {name} scope of flow {kind!r}"
        if not isinstance(scope, Scope):
            raise InvalidDefinition(f"`{name}` of flow {kind!r} must be a `Scope(...)`, not {scope!r}.")
        self.name = name
        self.isolated = scope.isolated
        self.history_window = scope.history_window
        require_count(scope.history_window, "history_window")
        self._kind = kind
        needs = list(needs)
        own = (
            [Declaration(require_model(scope.state, f"The state of {owner}"), f"flow {kind!r}")] if scope.state else []
        )
        bubbled = (self._declared(need.states[name], need.by) for need in needs if name in need.states)
        self.shape = Shape(f"{name} state", [*own, *bubbled])
        self.view = ClientView(scope.expose, _derived(kind, name, scope), live=True)
        self.view.check(self.shape, owner)
        self.resources = self._resources(scope, needs, owner)

    def _resources(self, scope: Scope, needs: list[Needs], owner: str) -> dict[str, Held]:
        if scope.resources and self.name == "request":
            raise InvalidDefinition(f"A resource outlives a request, so {owner} can have none.")
        level: Level = self.name  # type: ignore[assignment]
        own = {name: resource for _, name, resource in placed(scope.resources, level, owner)}
        bubbled: dict[str, tuple[Resource, str]] = {}
        for need in needs:
            for name, resource in need.resources.get(level, {}).items():
                first, by = bubbled.setdefault(name, (resource, need.by))
                if name not in own and replace(first, scope=None) != replace(resource, scope=None):
                    raise SchemaConflictError(
                        f"The {level} resource {name!r} is defined one way in {by}, and another in {need.by}. "
                        "Share one definition, or declare it on the flow, which wins."
                    )
        held = {name: self._held(name, resource, by, is_ambient=False) for name, (resource, by) in bubbled.items()}
        return held | {name: self._held(name, own[name], None, is_ambient=name not in held) for name in own}

    def _held(self, name: str, resource: Resource, by: str | None, *, is_ambient: bool) -> Held:
        shape = Shape(f"{self.name} resource {name!r}", [self._declared(resource.state, by)])
        if resource.client:
            resource.client.check(shape, f"the {shape.name}")
        return Held(resource, shape, is_ambient)

    def _declared(self, model: type[BaseModel], by: str | None) -> Declaration:
        return Declaration(model, f"{f'{by} of ' if by else ''}flow {self._kind!r}")

    def db(self, binding: Binding, resource: str | None = None) -> str | None:
        """The db that holds a session's share of this scope, or one resource. None if it has no org."""
        owner = {"session": binding.birth, "user": binding.user_id, "org": binding.org_id}[self.name]
        is_shared = self.name != "session" and not self.isolated
        return None if owner is None else scope_db(self.name, owner, None if is_shared else self._kind, resource)

    def conflict_with(self, other: "MergedScope") -> str | None:
        """Why the same scope of another flow cannot share its storage with this one."""
        if self.isolated or other.isolated:
            return None
        pairs = [(self.shape, other.shape)]
        pairs += [
            (held.shape, other.resources[name].shape)
            for name, held in self.resources.items()
            if name in other.resources
        ]
        return next(filter(None, (ours.conflict_with(theirs) for ours, theirs in pairs)), None)


def _derived(kind: str, name: str, scope: Scope) -> Mapping[str, Derive]:
    if scope.client_data is None:
        return scope.derived
    where = f"The {name} scope of flow {kind!r}"
    if scope.expose or scope.derived:
        raise InvalidDefinition(f"{where} has both `client_data` and `expose` or `derived`. Move it all to the latter.")
    if (kind, name) not in _warned:
        _warned.add((kind, name))
        advice = "Move its functions to `derived`, and plain fields to `expose`."
        warnings.warn(f"{where} uses `client_data`, which is deprecated. {advice}", DeprecationWarning, stacklevel=4)
    return scope.client_data
