"""What blocks and flows declare about state and resources, and how a flow merges that into its four scopes."""

import difflib
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

from pydantic import BaseModel

from entityrt.clock import Duration
from entityrt.entities.model.options import Retry, require_count
from entityrt.errors import InvalidDefinition
from entityrt.flows.addresses import scope_db
from entityrt.flows.errors import SchemaConflictError
from entityrt.flows.records import SessionBinding
from entityrt.flows.resources import LEVELS, Level, Resource, resources_by_level
from entityrt.flows.shapes import StateDeclaration, StateShape, require_model
from entityrt.flows.views import ClientView, Derive
from entityrt.state.versions import Upgrade, Versioning


class BlockOptions(TypedDict, total=False):
    """The options that every kind of block takes."""

    description: str
    """What a model is told when the block is its tool. The default is the function's docstring."""
    input_schema: Any
    output_schema: Any
    retry: Retry
    timeout: Duration
    request_state: type[BaseModel]
    session_state: type[BaseModel]
    user_state: type[BaseModel]
    org_state: type[BaseModel]
    sequencer_state: type[BaseModel]
    """What the block uses of the nearest sequencer's state."""
    targets: Mapping[str, type[BaseModel]]
    """What the block uses of its ancestors' state, by ancestor name."""
    resources: Mapping[str, Resource]
    """Resources that each go in the scope that their definition names."""
    session_resources: Mapping[str, Resource]
    user_resources: Mapping[str, Resource]
    org_resources: Mapping[str, Resource]


@dataclass(frozen=True, slots=True)
class BlockDeclarations:
    """The state and resources that one block declares in its options."""

    by: str
    """The block's name, for error messages: "block 'counter'"."""
    states: Mapping[str, type[BaseModel]] = field(default_factory=dict)
    """The state models by scope name, or by "sequencer" for the nearest sequencer's state."""
    targets: Mapping[str, type[BaseModel]] = field(default_factory=dict)
    resources: Mapping[Level, Mapping[str, Resource]] = field(default_factory=dict)

    @classmethod
    def of(cls, by: str, options: Mapping[str, Any]) -> "BlockDeclarations":
        _check_names(by, options)
        given = {name: value for name, value in options.items() if value is not None}
        states = {
            name.removesuffix("_state"): require_model(model, f"`{name}` of {by}")
            for name, model in given.items()
            if name.endswith("_state")
        }
        if not isinstance(targets := given.get("targets", {}), Mapping):
            raise InvalidDefinition(f"`targets` of {by} maps the names of ancestors to models, not {targets!r}.")
        for name, model in targets.items():
            require_model(model, f"Target {name!r} of {by}")
        resources: dict[Level, dict[str, Resource]] = {}
        for at in (None, *LEVELS):
            for level, name, resource in resources_by_level(
                given.get(f"{at}_resources" if at else "resources", {}), at, by
            ):
                resources.setdefault(level, {})[name] = resource
        return cls(by, states, targets, resources)


def _check_names(by: str, options: Mapping[str, Any]) -> None:
    known = list(BlockOptions.__annotations__)
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name.replace("project", "org"), known, n=1, cutoff=0.4)
            hint = f"Did you mean `{close[0]}`?" if close else f"It takes: {', '.join(known)}."
            raise InvalidDefinition(f"There is no option `{name}` for {by}. {hint}")


_warned: set[tuple[str, str]] = set()


@dataclass(frozen=True, slots=True)
class Scope:
    """A flow's own settings for its request, session, user or org scope. Clients see only `expose` and `derived`."""

    state: type[BaseModel] | None = None
    _: KW_ONLY
    expose: Collection[str] = ()
    """Fields that reach the client as they are."""
    derived: Mapping[str, Derive] = field(default_factory=dict)
    """Values for the client, each computed from a `ctx` with `state` and `resources`."""
    resources: Mapping[str, Resource] = field(default_factory=dict)
    """The flow's resources. Each overrides a block's resource of the same name."""
    history_window: int = 50
    """For the session scope: how many completed turns a request can see."""
    isolated: bool = False
    """For the user or org scope: whether to keep its state and resources apart from those of other flows."""
    client_data: Mapping[str, Derive] | None = None
    """The old name of `derived`."""
    version: int = 1
    """The version of the scope's state, with the fields of all blocks. Raise it when stored state no longer fits."""
    upgrade: Upgrade | None = None
    """Takes a dict of the fields that have been written, and their version. Returns them in the next version."""


class FlowResource(NamedTuple):
    """A resource as one flow uses it."""

    resource: Resource
    shape: StateShape
    always_loaded: bool
    """True if only the flow declares the resource, in which case every action loads it."""


class MergedScope:
    """One of a flow's four scopes: the flow's `Scope`, merged with the declarations of all the flow's blocks."""

    def __init__(self, kind: str, name: Level | str, scope: Scope, declarations: Iterable[BlockDeclarations]) -> None:
        owner = f"the {name} scope of flow {kind!r}"
        if not isinstance(scope, Scope):
            raise InvalidDefinition(f"`{name}` of flow {kind!r} must be a `Scope(...)`, not {scope!r}.")
        self.name = name
        self.isolated = scope.isolated
        self.history_window = scope.history_window
        require_count(scope.history_window, "history_window")
        self._kind = kind
        declarations = list(declarations)
        own = (
            [StateDeclaration(require_model(scope.state, f"The state of {owner}"), f"flow {kind!r}")]
            if scope.state
            else []
        )
        from_blocks = (
            self._declared(declared.states[name], declared.by) for declared in declarations if name in declared.states
        )
        self.shape = StateShape(f"{name} state", [*own, *from_blocks], Versioning(scope.version, scope.upgrade))
        self.view = ClientView(scope.expose, _derived(kind, name, scope), live=True)
        self.view.check(self.shape, owner)
        self.resources = self._resources(scope, declarations, owner)

    def _resources(self, scope: Scope, declarations: list[BlockDeclarations], owner: str) -> dict[str, FlowResource]:
        if scope.resources and self.name == "request":
            raise InvalidDefinition(f"A resource outlives a request, so {owner} can have none.")
        level: Level = self.name  # type: ignore[assignment]
        own = {name: resource for _, name, resource in resources_by_level(scope.resources, level, owner)}
        from_blocks: dict[str, tuple[Resource, str]] = {}
        for declared in declarations:
            for name, resource in declared.resources.get(level, {}).items():
                first, by = from_blocks.setdefault(name, (resource, declared.by))
                if name not in own and replace(first, scope=None) != replace(resource, scope=None):
                    raise SchemaConflictError(
                        f"The {level} resource {name!r} is defined one way in {by}, and another in {declared.by}. "
                        "Share one definition, or declare it on the flow, which wins."
                    )
        merged = {
            name: self._resource(name, resource, by, always_loaded=False)
            for name, (resource, by) in from_blocks.items()
        }
        return merged | {name: self._resource(name, own[name], None, always_loaded=name not in merged) for name in own}

    def _resource(self, name: str, resource: Resource, by: str | None, *, always_loaded: bool) -> FlowResource:
        shape = StateShape(
            f"{self.name} resource {name!r}",
            [self._declared(resource.state, by)],
            Versioning(resource.version, resource.upgrade),
        )
        if resource.client:
            resource.client.check(shape, f"the {shape.name}")
        return FlowResource(resource, shape, always_loaded)

    def _declared(self, model: type[BaseModel], by: str | None) -> StateDeclaration:
        return StateDeclaration(model, f"{f'{by} of ' if by else ''}flow {self._kind!r}")

    def db(self, binding: SessionBinding, resource: str | None = None) -> str | None:
        """The id of the db with this scope's state, or one of its resources, for a session.

        It is None for the org scope of a session that has no org.
        """
        owner = {"session": binding.birth, "user": binding.user_id, "org": binding.org_id}[self.name]
        is_shared = self.name != "session" and not self.isolated
        return None if owner is None else scope_db(self.name, owner, None if is_shared else self._kind, resource)

    def conflict_with(self, other: "MergedScope") -> str | None:
        """The reason why this scope cannot share its storage with the same scope of another flow, if there is one."""
        if self.isolated or other.isolated:
            return None
        pairs = [(self.shape, other.shape)]
        pairs += [
            (merged.shape, other.resources[name].shape)
            for name, merged in self.resources.items()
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
