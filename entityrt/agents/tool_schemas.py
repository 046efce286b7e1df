"""Makes a tool from a JSON Schema, rewriting the parts of the schema that providers refuse."""

import re
import unicodedata
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any

from entityrt.entities.model.records import digest

if TYPE_CHECKING:
    from pydantic_ai import Tool

_PORTABLE_KEY = re.compile(r"[a-zA-Z_][a-zA-Z0-9_.-]{0,63}")
"""The names of properties that both Anthropic and Google accept."""

_SUBSCHEMAS = ("items", "prefixItems", "additionalProperties", "anyOf", "oneOf", "allOf", "not", "contains")
_SUBSCHEMAS_BY_NAME = ("properties", "patternProperties", "$defs")


def tool_from_schema(
    function: Callable[..., Awaitable[Any]], name: str, description: str | None, schema: Mapping[str, Any]
) -> "Tool[Any]":
    """Like `Tool.from_schema`. A property may get another name for the model, but `function` gets the original."""
    from pydantic_ai import Tool

    originals: dict[str, str] = {}
    portable = _portable(object_schema(schema), originals)

    async def call(**arguments: Any) -> Any:
        return await function(**(_restore_keys(arguments, originals) if originals else arguments))

    return Tool.from_schema(call, name, description, portable)


def object_schema(schema: Mapping[str, Any]) -> dict[str, Any]:
    """The schema as an object with `properties`. Providers accept neither a reference nor a union at the top."""

    def flatten(given: Mapping[str, Any]) -> dict[str, Any]:
        flat = dict(given)
        if reference := flat.pop("$ref", None):  # A recursive model is described among its own definitions.
            flat |= flatten(schema["$defs"][reference.rpartition("/")[2]])
        flat = {"type": "object", "properties": {}, **flat}
        flat.pop("discriminator", None)
        for union in ("anyOf", "oneOf", "allOf"):
            if options := [flatten(option) for option in flat.pop(union, ())]:
                flat["properties"] = _merge_properties(options) | flat["properties"]
                required = [option.get("required", ()) for option in options]
                count = any if union == "allOf" else all
                flat["required"] = [
                    key
                    for key in flat["properties"]
                    if key in flat.get("required", ()) or count(key in keys for keys in required)
                ]
        return flat

    return flatten(schema)


def _merge_properties(options: list[dict[str, Any]]) -> dict[str, Any]:
    variants: dict[str, list[Any]] = {}
    for option in options:
        for key, value in option["properties"].items():
            variants.setdefault(key, []).append(value)
    return {key: _any_of(values) for key, values in variants.items()}


def _any_of(schemas: list[Any]) -> Any:
    distinct = [schema for index, schema in enumerate(schemas) if schema not in schemas[:index]]
    return {"anyOf": distinct} if len(distinct) > 1 else next(iter(distinct), {})


def _portable(schema: Any, originals: dict[str, str]) -> Any:
    """A copy in which every array has `items` and every property has a portable name. It fills in `originals`."""
    if isinstance(schema, list):
        return [_portable(each, originals) for each in schema]
    if not isinstance(schema, Mapping):
        return schema
    result = {key: _portable(value, originals) if key in _SUBSCHEMAS else value for key, value in schema.items()}
    for key in result.keys() & _SUBSCHEMAS_BY_NAME:
        result[key] = {name: _portable(each, originals) for name, each in result[key].items()}
    if result.get("type") == "array" and not isinstance(result.get("items"), Mapping):
        result["items"] = _any_of(result.get("prefixItems", []))
    renamed = {key: _portable_key(key) for key in result.get("properties", ()) if not _PORTABLE_KEY.fullmatch(key)}
    for original, key in renamed.items():
        originals[key] = original
        field = result["properties"].pop(original)
        field = field if isinstance(field, Mapping) else {}
        description = f"The field {original!r}. {field.get('description', '')}".strip()
        result["properties"][key] = {**field, "description": description}
    if renamed and "required" in result:
        result["required"] = [renamed.get(key, key) for key in result["required"]]
    return result


def _portable_key(key: str) -> str:
    letters = unicodedata.normalize("NFKD", key.casefold()).encode("ascii", "ignore").decode()
    stem = re.sub(r"\W+", "_", letters).lstrip("0123456789_")[:50] or "field"
    return f"{stem}_{digest(key, 4)}"


def _restore_keys(value: Any, originals: Mapping[str, str]) -> Any:
    if isinstance(value, dict):
        return {originals.get(key, key): _restore_keys(each, originals) for key, each in value.items()}
    return [_restore_keys(each, originals) for each in value] if isinstance(value, list) else value
