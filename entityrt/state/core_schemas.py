"""Reads and adapts pydantic's core schemas, the nested dicts from which its validators and serializers are built.

This is the only module that knows their shape. It makes the variants of a type's schema that storage needs, and gives
`DeclaredType`, which says what is declared for each part of a value.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from pydantic_core import CoreConfig, SchemaSerializer, SchemaValidator, ValidationError, core_schema

Node = dict[str, Any]

# "constants" writes NaN as it is, so that it can be refused. The default would turn it into null.
_LOSSLESS = CoreConfig(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")
_ISO_TIMES = CoreConfig(ser_json_temporal="iso8601", ser_json_timedelta="iso8601")
_RECORDS = ("model", "dataclass", "typed-dict")
_FIELDS = ("model-field", "dataclass-field", "typed-dict-field")
_PREPROCESSORS = ("function-before", "function-wrap")
_USER_DATA = ("default", "metadata", "expected", "members")
_ANY: Node = {"type": "any"}
_JSON_SCALARS = ("str", "int", "float", "bool", "none")
_BATCH = 256
_WRAP = "function-wrap"
_CONTAINERS = ("list", "tuple", "set", "frozenset", "dict")

# Pydantic writes a set in hash order, which differs between processes, and replay compares what was written.
_SORTED = core_schema.wrap_serializer_function_ser_schema(
    lambda value, serialize: sorted(serialize(value), key=repr), when_used="json"
)


def serializer(schema: Any, untyped: Callable[[Any], Any], *, iso_times: bool) -> SchemaSerializer:
    """A serializer that passes each value with no declared type through `untyped`.

    With `iso_times`, it writes times as ISO 8601 even if a model asks for numbers, which do not read back the same.
    """
    config: Any = _LOSSLESS | _ISO_TIMES if iso_times else _LOSSLESS
    by_function = core_schema.plain_serializer_function_ser_schema(untyped, when_used="json")

    def adapt(node: Node) -> Node:
        if node["type"] in _RECORDS:
            node["config"] = node.get("config", {}) | config
        elif node["type"] in ("any", "set", "frozenset"):
            node.setdefault("serialization", by_function if node["type"] == "any" else _SORTED)
        return node

    # The last argument stops pydantic from reusing each model's own serializer, which would ignore these changes.
    return SchemaSerializer(_rewritten(schema, adapt), config, False)


def for_writing_large_values(schema: Any, is_json: Callable[[Any], bool]) -> Any:
    """A schema that writes a long list or dict in batches, between which other threads can run.

    One that has untyped items is written as it is, with no call for each item, if `is_json` accepts it.
    """

    def in_batches(value: Any, serialize: Callable[[Any], Any], *, is_untyped: bool) -> Any:
        if type(value) not in (list, dict) or len(value) <= _BATCH:
            return serialize(value)
        if is_untyped and is_json(value):
            return value
        starts = range(0, len(value), _BATCH)
        if type(value) is list:
            return [item for start in starts for item in serialize(value[start : start + _BATCH])]
        items = [*value.items()]
        return {key: item for start in starts for key, item in serialize(dict(items[start : start + _BATCH])).items()}

    def adapt(node: Node) -> Node:
        if node["type"] in ("list", "dict") and "serialization" not in node:
            kinds = {each["type"] for each in _all_nodes(node)}
            if not kinds <= {node["type"], *_JSON_SCALARS}:
                is_untyped = "any" in kinds and kinds <= {
                    *_JSON_SCALARS,
                    "any",
                    "list",
                    "dict",
                    "nullable",
                    "union",
                    _WRAP,
                }
                batches = partial(in_batches, is_untyped=is_untyped and not _has_own_serializer(node, in_batches))
                node["serialization"] = core_schema.wrap_serializer_function_ser_schema(batches, when_used="json")
        return node

    return _rewritten(schema, adapt)


def _has_own_serializer(node: Node, ours: object) -> bool:
    return any(
        each["type"] == _WRAP and getattr(each["function"], "func", None) is not ours for each in _all_nodes(node)
    )


def for_reading_large_values(schema: Any) -> Any:
    """A schema that stops at a container's first bad item, and lets other threads run between costly items.

    Pydantic would otherwise describe millions of errors, and hold the interpreter's lock from the first item to the
    last. The lock can change hands whenever a Python function is called.
    """

    def adapt(node: Node) -> Node:
        if node["type"] in _CONTAINERS:
            node["fail_fast"] = True
            for key in ("items_schema", "values_schema"):
                if isinstance(item := node.get(key), dict) and item["type"] not in (*_JSON_SCALARS, "any", "default"):
                    node[key] = core_schema.no_info_after_validator_function(_unchanged, item)
        return node

    return _rewritten(schema, adapt)


def _unchanged(value: Any) -> Any:
    return value


def validator(schema: Any) -> SchemaValidator:
    """A validator for Python values."""
    return SchemaValidator(schema, None, False)


def loader(schema: Any, *, ignore_unknown: bool) -> SchemaValidator:
    """A validator for stored JSON. It looks for each field under its name first, and then under its aliases."""

    def adapt(node: Node) -> Node:
        if node["type"] in _RECORDS:
            node["config"] = node.get("config", {}) | _LOSSLESS | {"loc_by_alias": False}
        for name, field in _own_fields(node).items():
            if aliases := _alias_paths(field):
                field["validation_alias"] = [[name], *(path for path in aliases if path != [name])]
        return _ignoring_unknown(node) if ignore_unknown else node

    return SchemaValidator(_rewritten(schema, adapt), _LOSSLESS, False)


def revalidator(schema: Any) -> SchemaValidator:
    """A validator that also validates the fields of instances, which pydantic trusts although they can be assigned."""

    def adapt(node: Node) -> Node:
        if node["type"] in ("model", "dataclass"):
            node["revalidate_instances"] = "always"
            node.pop("custom_init", None)
        if node["type"] == "json" or (node["type"].startswith("function-") and "serialization" in node):
            # Such a type takes an encoded value and holds a decoded one, which need not be valid input.
            reference = node.pop("ref", None)
            return dict(core_schema.no_info_wrap_validator_function(_valid_or_unchanged, node, ref=reference))
        return _ignoring_unknown(node)

    return SchemaValidator(_rewritten(schema, adapt), None, False)


def _valid_or_unchanged(value: Any, validate: Callable[[Any], Any]) -> Any:
    with suppress(ValidationError, TypeError, AttributeError):
        return validate(value)
    return value


def _ignoring_unknown(node: Node) -> Node:
    if node.get("extra_behavior") == "forbid":
        node["extra_behavior"] = "ignore"
    if node.get("config", {}).get("extra_fields_behavior") == "forbid":
        node["config"] = node["config"] | {"extra_fields_behavior": "ignore"}
    return node


def _rewritten(schema: Any, adapt: Callable[[Node], Node]) -> Any:
    """A copy of a schema, in which `adapt` has been applied to a copy of each node, from the leaves up."""
    if type(schema) in (list, tuple):
        return type(schema)(_rewritten(part, adapt) for part in schema)
    if not isinstance(schema, dict):
        return schema
    if not isinstance(schema.get("type"), str):
        return {key: _rewritten(part, adapt) for key, part in schema.items()}
    return adapt({key: part if key in _USER_DATA else _rewritten(part, adapt) for key, part in schema.items()})


def _all_nodes(schema: Any) -> list[Node]:
    nodes: list[Node] = []

    def collect(node: Node) -> Node:
        nodes.append(node)
        return node

    _rewritten(schema, collect)
    return nodes


def _own_fields(node: Node) -> Mapping[str, Node]:
    if node["type"] in ("dataclass-args", "named-tuple"):
        return {field["name"]: field for field in node["fields"]}
    return node["fields"] if node["type"] in ("model-fields", "typed-dict") else {}


def _alias_paths(field: Node) -> list[list[Any]]:
    alias = field.get("validation_alias")
    if not alias:
        return []
    return [[alias]] if isinstance(alias, str) else alias if isinstance(alias[0], list) else [alias]


class SchemaSummary:
    """What is true of a schema as a whole."""

    def __init__(self, schema: Any) -> None:
        nodes = _all_nodes(schema)
        self.root = DeclaredType([schema], {node["ref"]: node for node in nodes if "ref" in node})
        self.classes: list[type] = [node["cls"] for node in nodes if node["type"] in ("model", "dataclass")]
        self.record_count = sum(node["type"] in (*_RECORDS, "definition-ref") for node in nodes)
        self.can_be_large = any(node["type"] in _CONTAINERS for node in nodes)
        self.has_excluded_fields = any(node["type"] in _FIELDS and _may_be_excluded(node) for node in nodes)
        self.aliases: set[tuple[str, str]] = {
            (path[0], name)
            for node in nodes
            for name, field in _own_fields(node).items()
            for path in _alias_paths(field)
            if len(path) == 1 and path != [name]
        }
        """Each plain validation alias, with the name of its field."""


def _may_be_excluded(field: Node) -> bool:
    return bool(field.get("serialization_exclude") or field.get("serialization_exclude_if"))


class DeclaredType:
    """The type that is declared for one part of a value: the members of its union, without their validators."""

    def __init__(self, nodes: list[Node], definitions: Mapping[str, Node]) -> None:
        self._definitions = definitions
        self._parts: dict[object, DeclaredType] = {}
        self.is_preprocessed = False
        """Whether a validator or an `__init__` sees the input first, and may use keys that are not fields."""
        self.is_abstract = False
        """Whether Python input may be of several classes that JSON does not tell apart, as for a `Sequence`."""
        self._members = [member for node in nodes for member in self._unwrapped(node)]
        self.is_untyped = any(member["type"] == "any" for member in self._members)

    def _unwrapped(self, node: Node) -> Iterator[Node]:
        kind = node["type"]
        self.is_preprocessed |= kind in _PREPROCESSORS or bool(node.get("custom_init"))
        self.is_abstract |= kind == "json-or-python"
        if kind == "definition-ref":
            inner = [self._definitions[node["schema_ref"]]]
        elif kind in ("union", "tagged-union"):
            choices = node["choices"].values() if kind == "tagged-union" else node["choices"]
            inner = [choice[0] if isinstance(choice, tuple) else choice for choice in choices]
        elif kind == "any" and "schema" in node.get("serialization", ()):  # This is `SkipValidation[T]`.
            inner = [node["serialization"]["schema"]]
        elif kind == "chain":
            inner = node["steps"][-1:]
        else:
            inner = [node[key] for key in ("schema", "json_schema", "lax_schema") if key in node]
        if kind in _RECORDS or not inner:
            yield node
        else:
            for each in inner:
                if isinstance(each, dict):
                    yield from self._unwrapped(each)

    def _body(self, member: Node) -> "DeclaredType":
        """What a model or a dataclass holds: its fields, or its root value."""
        return self._cached(("body", id(member)), lambda: [member["schema"]])

    def _cached(self, slot: object, nodes: Callable[[], list[Node]]) -> "DeclaredType":
        if slot not in self._parts:
            self._parts[slot] = DeclaredType(nodes(), self._definitions)
        return self._parts[slot]

    @cached_property
    def classes(self) -> dict[type, "DeclaredType"]:
        """The models and dataclasses among the members, each with its own type."""
        members = [member for member in self._members if member["type"] in ("model", "dataclass")]
        return {member["cls"]: DeclaredType([member], self._definitions) for member in members}

    @cached_property
    def _fields(self) -> dict[Any, list[Node]]:
        """The members' fields by name, and the items of tuples by position."""
        found: dict[Any, list[Node]] = {}
        for member in self._members:
            fields: Mapping[Any, Node] = _own_fields(member)
            if member.get("root_model"):
                fields = {"root": member}
            elif member["type"] in ("model", "dataclass"):
                fields = _own_fields(self._body(member)._members[0])
            elif member["type"] == "named-tuple":
                fields = dict(enumerate(fields.values()))
            elif member["type"] == "tuple":
                fields = {index: {"schema": item} for index, item in enumerate(member["items_schema"])}
            for name, field in fields.items():
                found.setdefault(name, []).append(field)
        return found

    @property
    def is_uniform(self) -> bool:
        """Whether all parts have one type, as in a list or a dict, and unlike in a model or a fixed tuple."""
        return not self._fields

    @cached_property
    def field_names(self) -> list[str]:
        return [name for name, fields in self._fields.items() if not fields[0].get("init_only")]

    @cached_property
    def input_keys(self) -> frozenset[str] | None:
        """The keys that validation takes from a dict, if it is certain that it drops all others."""
        members = [member for member in self._members if member["type"] != "none"]
        if self.is_preprocessed or len(members) != 1 or members[0]["type"] not in _RECORDS:
            return None
        (member,) = members
        if member.get("root_model") or _allows_extra(member):
            return None
        if "schema" in member and self._body(member).is_preprocessed:
            return None
        aliases = (path[0] for (field,) in self._fields.values() for path in _alias_paths(field))
        return frozenset([*self._fields, *aliases])

    @property
    def keys(self) -> "DeclaredType":
        """The type of a mapping's keys."""
        mappings = [member for member in self._members if member["type"].endswith(("dict", "counter"))]
        return self._cached(("keys",), lambda: [member.get("keys_schema", _ANY) for member in mappings])

    def part(self, name: object) -> "DeclaredType":
        """The type of the field, entry or item with this name, key or position."""
        slot = name if name in self._fields else None
        return self._parts.get(slot) or self._cached(slot, lambda: [*self._part_nodes(slot)])

    def _part_nodes(self, slot: object) -> Iterator[Node]:
        yield from (field["schema"] for field in self._fields.get(slot, ()))
        for member in self._members:
            if member["type"] in _RECORDS:
                if slot is None and _allows_extra(member):
                    body = self._body(member)._members[0] if "schema" in member else member
                    yield body.get("extras_schema", _ANY)
            elif member["type"] == "tuple":
                if "variadic_item_index" in member:
                    yield member["items_schema"][member["variadic_item_index"]]
            elif member["type"] in ("list", "set", "frozenset", "deque", "generator"):
                yield member.get("items_schema", _ANY)
            elif member["type"].endswith("dict"):
                yield member.get("values_schema", _ANY)

    def fields_along(self, path: tuple[Any, ...]) -> tuple[str, ...]:
        """The names of fields in a path, without the keys and positions between them."""
        if not path:
            return ()
        is_field = isinstance(path[0], str) and (path[0] in self._fields or path[0].startswith("_"))
        return (*path[:is_field], *self.part(path[0]).fields_along(path[1:]))

    @property
    def has_excluded_fields(self) -> bool:
        return any(_may_be_excluded(field) for fields in self._fields.values() for field in fields)

    def excludes(self, name: object, value: object) -> bool:
        """Whether a field with this value is left out of the JSON."""
        return any(
            field.get("serialization_exclude") or ((test := field.get("serialization_exclude_if")) and test(value))
            for field in self._fields.get(name, ())
        )

    def skips_on_input(self, name: object) -> bool:
        """Whether a dataclass's field has `init=False`, so that its stored value is not read."""
        return any(field.get("init") is False for field in self._fields.get(name, ()))

    def default(self, name: object) -> Any:
        """The value of a field that is missing from the JSON, or `...` if that is not known."""
        node = self._fields[name][0]["schema"]
        if "default_factory" in node and not node.get("default_factory_takes_data"):
            return node["default_factory"]()
        return node.get("default", ...)


def _allows_extra(member: Node) -> bool:
    return "allow" in (member.get("extra_behavior"), member.get("config", {}).get("extra_fields_behavior"))
