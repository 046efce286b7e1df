"""The tools that a worker can be given by name."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from entityrt.agents.coordinating import COORDINATING
from entityrt.agents.errors import UnknownTool
from entityrt.entities.model.registry import Registry
from entityrt.errors import InvalidDefinition

F = TypeVar("F", bound=Callable[..., Any])

Described = tuple[Callable[..., Any], dict[str, Any]]
"""A function, and the options of its pydantic-ai `Tool`."""


def tool(registry: Registry, name: str | None = None, **options: Any) -> Callable[[F], F]:
    """Offer the decorated function to the workers that name it in their `tools`.

    `options` are those of pydantic-ai's `Tool`, such as `requires_approval=True`.
    """
    if not isinstance(registry, Registry):
        raise InvalidDefinition("`tool` takes the registry first: `@tool(registry)`.")

    def register(function: F) -> F:
        registered, called = _registered(registry), name or function.__name__
        if called in registered:
            raise InvalidDefinition(f"The tool {called!r} is registered twice. Give one another name.")
        registered[called] = (function, options)
        return function

    return register


def named_tools(registry: Registry, names: Iterable[str]) -> list[Any]:
    from pydantic_ai import Tool

    known: dict[str, Described] = {function.__name__: (function, {}) for function in COORDINATING}
    known |= _registered(registry)
    if unknown := set(names) - known.keys():
        raise UnknownTool(
            f"No tool {min(unknown)!r}. Register it with `@tool(registry)`. Known tools: {', '.join(sorted(known))}."
        )
    return [Tool(known[name][0], name=name, **known[name][1]) for name in dict.fromkeys(names)]


def _registered(registry: Registry) -> dict[str, Described]:
    registered: dict[str, Described] = registry.extensions.setdefault("agents", {})
    return registered
