"""`entityrt types`."""

from collections.abc import Mapping
from typing import Any

from entityrt.cli import printing
from entityrt.cli.apps import has_default_app
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.options import DEFAULT_STORE
from entityrt.cli.printing import Styled
from entityrt.history.diffs import brief
from entityrt.history.results import TypeInfo
from entityrt.runtime import Runtime, open_history

_DEEPEST = 4


@command()
async def types(cli: Invocation) -> None:
    """List entity types, with the schemas of their args and collections.

    They come from the store, and with --app, also from the application.
    """
    if not cli.has_store and (cli.app or (cli.store == DEFAULT_STORE and has_default_app())):
        async with Runtime(cli.registry(), ":memory:", work=False) as runtime:
            found = await runtime.history.types()
    else:
        async with open_history(cli.store, cli.registry() if cli.app else None) as history:
            found = await history.types()
    if cli.json:
        printing.json_line(found)
        return
    for type in found:
        _print(type)


def _print(type: TypeInfo) -> None:
    printing.line(Styled(type.name, "bold"))
    rows = [("(args)", _fields(type.args))] if type.args else []
    rows += [(name, _collection(entry)) for name, entry in type.collections.items()]
    width = max((len(name) for name, _ in rows), default=0)
    for name, text in rows:
        printing.line("  ", Styled(name.ljust(width), "cyan"), "  ", text)


def _collection(entry: Mapping[str, Any]) -> str:
    return f"{_fields(entry.get('schema') or {})}  (by {entry['primary_key']}; events {entry['type']})"


def _fields(schema: Mapping[str, Any]) -> str:
    fields = [
        f"{name}: {_type_name(field)}" + (f" = {brief(field['default'], 30)}" if "default" in field else "")
        for name, field in schema.get("properties", {}).items()
        if isinstance(field, Mapping)
    ]
    return ", ".join(fields) or "any fields"


def _type_name(node: Any, depth: int = 0) -> str:
    """A JSON Schema in a word or two."""
    if not isinstance(node, Mapping) or depth > _DEEPEST:
        return "any"
    if "$ref" in node:
        return str(node["$ref"]).rpartition("/")[2]
    if "const" in node:
        return brief(node["const"])
    if choices := node.get("enum"):
        return " | ".join(map(brief, choices))
    if options := node.get("anyOf") or node.get("oneOf"):
        return " | ".join(_type_name(option, depth + 1) for option in options)
    if node.get("type") == "array":
        return f"list[{_type_name(node.get('items'), depth + 1)}]"
    return str(node.get("format") or node.get("type") or "any")
