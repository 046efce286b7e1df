"""The shape of a piece of state: the fields of all the pydantic models that declare it, merged.

Several blocks and flows may each declare some fields of one scope's state. `StateShape` checks that they
agree. The functions before it validate only part of a model, so that a write costs what it changes.
"""

from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from pydantic import AliasChoices, AliasPath, BaseModel, ValidationError, create_model
from pydantic_core import from_json

from entityrt.errors import InvalidDefinition
from entityrt.flows.errors import InvalidState, SchemaConflictError
from entityrt.state.descriptions import clash
from entityrt.state.row_types import ModelRows
from entityrt.state.values import codec, dumps, explain, plain
from entityrt.state.versions import Versioning

Document = dict[str, Any]
"""A state's fields by name, as JSON values."""

rows_of: Callable[[Any], ModelRows] = cache(ModelRows)


def require_model(candidate: object, what: str) -> type[BaseModel]:
    if not (isinstance(candidate, type) and issubclass(candidate, BaseModel)):
        raise InvalidDefinition(f"{what} must be a pydantic model class, not {candidate!r}.")
    if excluded := [name for name, field in candidate.model_fields.items() if field.exclude]:
        raise InvalidDefinition(
            f"{what} cannot store {excluded[0]!r}, which has `exclude=True`. Drop that: "
            "a field is private unless exposed."
        )
    return candidate


def has_validators(model: type[BaseModel]) -> bool:
    """Whether the model has validators or serializers, which may look at more than one field or item."""
    own = model.__pydantic_decorators__
    return bool(own.model_validators or own.field_validators or own.field_serializers or own.model_serializers)


@cache
def narrowed(model: type[BaseModel], names: frozenset[str]) -> type[BaseModel]:
    """The smallest model that validates these fields exactly as `model` does."""
    if has_validators(model) or names >= model.model_fields.keys():
        return model
    fields: dict[str, Any] = {name: (f.annotation, f) for name, f in model.model_fields.items() if name in names}
    return create_model(model.__name__, __config__=model.model_config, **fields)


@cache
def container(model: type[BaseModel], name: str) -> type[list[Any]] | type[dict[str, Any]] | None:
    """`list` or `dict` if the field is one, so that a subset of its items also fits its type. Otherwise None."""
    annotation = model.model_fields[name].annotation
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    kinds = {get_origin(option) or option for option in options} - {NoneType}
    return list if kinds <= {list, Sequence} else dict if kinds <= {dict, Mapping, MutableMapping} else None


@cache
def validates_per_item(model: type[BaseModel], name: str) -> bool:
    """Whether one item or entry of the field can be validated without the others."""
    return container(model, name) is not None and not model.model_fields[name].metadata and not has_validators(model)


def load(model: type[BaseModel], document: Document, what: str) -> Any:
    try:
        return codec(model).load(dumps(document))
    except ValidationError as error:
        raise InvalidState(f"{what} does not fit {model.__name__}: {explain(error)}.") from error


def dump(model: type[BaseModel], state: object, what: str) -> Document:
    """Validate a model instance or a dict of Python values, and return its fields as JSON values."""
    try:
        document: Document = from_json(codec(model).encode(state, what, is_edited=True)[0])
    except ValidationError as error:
        raise InvalidState(f"{what} would not fit {model.__name__}: {explain(error)}.") from error
    return document


@dataclass(frozen=True, slots=True)
class StateDeclaration:
    """A model that a block or a flow declares for a piece of state."""

    model: type[BaseModel]
    by: str
    """Who declares the model, for error messages: "block 'counter'"."""


class StateShape:
    """All declarations of one piece of state. Where they differ without conflict, as in a default, the first wins."""

    def __init__(self, name: str, declarations: Iterable[StateDeclaration], versioning: Versioning) -> None:
        self.name = name
        self.versioning = versioning
        first: dict[type[BaseModel], StateDeclaration] = {}
        for declaration in declarations:
            first.setdefault(declaration.model, declaration)
        self.declarations = tuple(first.values())
        self.models = tuple(first)
        if conflict := _conflict(name, combinations(self.declarations, 2)):
            raise SchemaConflictError(f"{conflict} Give both the same type, or rename one.")
        self.owners: dict[str, type[BaseModel]] = {}
        for model in self.models:
            self.owners |= {field: model for field in model.model_fields if field not in self.owners}

    def conflict_with(self, other: "StateShape") -> str | None:
        if self.owners and other.owners and self.versioning != other.versioning:
            ours, theirs = (
                f"version {shape.versioning.version} in {shape.declarations[0].by}" for shape in (self, other)
            )
            return f"The {self.name} has {ours}, and {theirs}. Both need the same `version` and the same `upgrade`."
        return _conflict(self.name, product(self.declarations, other.declarations))

    @cached_property
    def model(self) -> type[BaseModel]:
        """A model with the fields of all the declarations."""
        if self.models and len(self.models[0].model_fields) == len(self.owners):
            return self.models[0]
        fields: dict[str, Any] = {
            name: (model.model_fields[name].annotation, model.model_fields[name]) for name, model in self.owners.items()
        }
        return create_model("State", **fields)

    @cached_property
    def defaults(self) -> Mapping[str, Any]:
        """The value that each field has until it is written. Every declarer sees the same defaults."""
        defaults: Document = {}
        for model in self.models:
            for name, value in _defaults(model).items():
                earlier = defaults.setdefault(name, value)
                if isinstance(earlier, dict) and isinstance(value, dict) and container(model, name) is None:
                    defaults[name] = value | earlier
        return defaults

    @cached_property
    def aliases(self) -> Mapping[str, list[list[Any]]]:
        """For each field, the paths that its validation aliases name. A field's value may still be stored at one."""
        aliases: dict[str, list[list[Any]]] = {}
        for model in self.models:
            for name, field in model.model_fields.items():
                alias = field.validation_alias
                for choice in alias.choices if isinstance(alias, AliasChoices) else filter(None, [alias]):
                    path = choice.path if isinstance(choice, AliasPath) else [choice]
                    if path[0] not in self.owners:
                        aliases.setdefault(name, []).append(path)
        return aliases

    def project(self, name: str, value: Any) -> Any:
        """Reduce a field's value, or part of a list or dict, to what the field's first declaration has."""
        kind = codec(self.owners[name].model_fields[name].annotation)
        return from_json(kind.dump(kind.load(dumps(value)), f"Field {name!r}"))


def _defaults(model: type[BaseModel]) -> Document:
    blank = model.model_construct()
    return {
        name: _as_json(field.annotation, getattr(blank, name), f"The default of {model.__name__}.{name}")
        for name, field in model.model_fields.items()
        if not field.is_required()
    }


def _as_json(annotation: Any, value: object, what: str) -> Any:
    try:
        return plain(value, what) if value is None else from_json(codec(annotation).dump(value, what))
    except ValidationError as error:
        raise InvalidDefinition(f"{what} cannot be stored: {explain(error)}.") from error


def _conflict(name: str, pairs: Iterable[tuple[StateDeclaration, StateDeclaration]]) -> str | None:
    for ours, theirs in pairs:
        if ours.model is theirs.model or ours.model.model_fields.keys().isdisjoint(theirs.model.model_fields):
            continue
        if found := clash(rows_of(ours.model).json_schema, rows_of(theirs.model).json_schema, exact=True):
            return (
                f"Field {found.field!r} of the {name} is {found.ours} in {ours.by}, but {found.theirs} in {theirs.by}."
            )
    return None
