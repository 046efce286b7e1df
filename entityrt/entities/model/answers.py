"""Reads what a person has typed as the answer to a question, by the JSON Schema of that answer."""

import re
from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from entityrt.errors import InvalidValue

JsonSchema = dict[str, Any]

_YES = ("y", "yes", "true", "ok", "okay", "approve", "approved", "allow")
_NO = ("n", "no", "false", "refuse", "refused", "reject", "rejected", "deny", "denied")
_VERDICTS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
_PYTHON_TYPES = {"integer": int, "number": int | float, "array": list, "object": dict, "null": type(None)}
_UNLISTED: dict[str, list[Any]] = {"boolean": [True, False], "null": [None]}
_DEEPEST_REFERENCE = 20


def verdict_in(text: str) -> bool | None:
    """True for a text such as "Yes.", False for one such as "no", and None if it is not one of those words."""
    return _VERDICTS.get(_bare(text))


def opening_verdict(text: str) -> bool | None:
    """The verdict in a text's first word, as in "No, too much"."""
    return verdict_in(re.split(r"[\s,:;]", text.strip(), maxsplit=1)[0])


def _bare(text: str) -> str:
    return text.strip().rstrip(".!").casefold()


def alternatives(schema: JsonSchema, root: JsonSchema | None = None, depth: int = 0) -> list[JsonSchema]:
    """The schemas of which a value must fit one, with references into `root` followed."""
    root = root or schema
    if depth > _DEEPEST_REFERENCE or not isinstance(schema, dict):
        return [{}]
    if isinstance(reference := schema.get("$ref"), str):
        return alternatives(root.get("$defs", {}).get(reference.removeprefix("#/$defs/"), {}), root, depth + 1)
    options = schema.get("anyOf") or schema.get("oneOf")
    return [each for option in options for each in alternatives(option, root, depth + 1)] if options else [schema]


def choices_of(option: JsonSchema) -> list[Any] | None:
    """Every value that one alternative allows, if they are a fixed list."""
    listed: list[Any] | None = [option["const"]] if "const" in option else option.get("enum")
    return listed or _UNLISTED.get(str(option.get("type")))


def describe_answer(schema: JsonSchema, root: JsonSchema | None = None) -> str:
    """Say in a few words what can be typed, such as "yes or no"."""
    words: list[str] = []
    for option in alternatives(schema, root):
        if choices := choices_of(option):
            words += map(_spelling, choices)
        elif fields := option.get("properties"):
            words.append(f"a JSON object with {', '.join(fields)}")
        else:
            names = {"string": "text", "integer": "a whole number", "number": "a number", "array": "a JSON list"}
            kind = f"a {option['format']}" if "format" in option else names.get(str(option.get("type")))
            words.append(kind or ("JSON" if option.get("type") else "any text"))
    return f"{', '.join(words[:-1])} or {words[-1]}" if len(words) > 1 else words[0]


def _spelling(choice: object) -> str:
    return "yes" if choice is True else "no" if choice is False else "null" if choice is None else str(choice)


def value_of(text: str, schema: JsonSchema, root: JsonSchema | None = None) -> Any:
    """The value that a text stands for. Raises `InvalidValue` if it cannot be of a kind that the schema allows.

    With no schema it stays text, except that "true" and "false" are booleans: the text "false" would pass an `if`.
    """
    options = alternatives(schema, root)
    choices = [choice for option in options for choice in choices_of(option) or ()]
    open_kinds = {str(option.get("type", "any")) for option in options if not choices_of(option)}
    if text in choices:
        return text
    if len(similar := [each for each in choices if _bare(_spelling(each)) == _bare(text)]) == 1:
        return similar[0]
    if (verdict := verdict_in(text)) is not None and any(choice is verdict for choice in choices):
        return verdict
    with suppress(ValueError):
        value = from_json(text, allow_inf_nan=False)
        kinds = tuple(_PYTHON_TYPES[kind] for kind in open_kinds if kind in _PYTHON_TYPES)
        if isinstance(value, kinds) and not isinstance(value, bool):
            return value
    if "any" in open_kinds:
        return {"true": True, "false": False}.get(text.strip().lower(), text)
    if "string" in open_kinds:
        return text
    raise InvalidValue(f"{text!r:.200} does not fit. Answer with {describe_answer(schema, root)}.")
