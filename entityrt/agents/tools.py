"""The tools that a worker can be given by name: the application's, and the built-in ones for coordinating."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from entityrt.agents.context import current_context
from entityrt.agents.errors import UnknownTool
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import type_of
from entityrt.errors import InvalidDefinition

F = TypeVar("F", bound=Callable[..., Any])

_ToolSpec = tuple[Callable[..., Any], dict[str, Any]]
"""A function, and the options of its pydantic-ai `Tool`."""

_INHERITED = ("model", "shared_db", "write_only", "max_requests", "max_tokens")
"""The args that a worker passes to a worker that it spawns. `tools` is not one, so delegation cannot recurse."""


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
    """The pydantic-ai tools with these names. A registered tool replaces a built-in one of the same name."""
    from pydantic_ai import Tool

    known: dict[str, _ToolSpec] = {
        function.__name__: (function, {}) for function in (spawn_worker, ask_entity, send, schedule, unschedule)
    }
    known |= _registered(registry)
    if unknown := set(names) - known.keys():
        raise UnknownTool(
            f"No tool {min(unknown)!r}. Register it with `@tool(registry)`. Known tools: {', '.join(sorted(known))}."
        )
    return [Tool(known[name][0], name=name, **known[name][1]) for name in dict.fromkeys(names)]


def _registered(registry: Registry) -> dict[str, _ToolSpec]:
    registered: dict[str, _ToolSpec] = registry.extensions.setdefault("agents", {})
    return registered


# The built-in tools. The model reads their docstrings.


async def spawn_worker(name: str, system_prompt: str, task: str) -> str:
    """Give a task to a worker, and wait for its answer. Call it several times at once to work in parallel.

    Args:
        name: A short name for the worker. Use it again to go on with the same worker.
        system_prompt: Who the worker is and how it should work.
        task: What it should do now.
    """
    ctx = current_context()
    own = dict(ctx.args) if type_of(ctx.entity_url) == "worker" else {}
    inherited = {field: own[field] for field in _INHERITED if field in own}
    worker = await ctx.spawn("worker", name, {**inherited, "system_prompt": system_prompt})
    worker.send(task)
    return str(await worker.response())


async def ask_entity(url: str, message: str, type: str | None = None, timeout_seconds: float | None = None) -> Any:
    """Send a message to an entity, and wait for its reply.

    Args:
        url: The entity's URL, such as /type/id.
        message: What to ask it.
        type: The message's type, if the entity expects one.
        timeout_seconds: Stop waiting after this long.
    """
    return await current_context().call(url, message, type=type, timeout=timeout_seconds)


async def send(url: str, message: str, after_seconds: float | None = None) -> str:
    """Send a message to an entity. No answer comes back.

    Args:
        url: The entity's URL, such as /type/id.
        message: What to tell it.
        after_seconds: Deliver it this much later.
    """
    current_context().send(url, message, after=after_seconds)
    return f"Sent to {url}."


async def schedule(
    name: str,
    message: str,
    after_seconds: float | None = None,
    every_seconds: float | None = None,
    cron: str | None = None,
    time_zone: str | None = None,
) -> str:
    """Have a message sent to yourself later. Give exactly one of after_seconds, every_seconds and cron.

    Args:
        name: Names the schedule. Using a name again replaces its schedule.
        message: What you will be told.
        after_seconds: Once, after this long.
        every_seconds: Again and again, at this interval.
        cron: By a cron expression.
        time_zone: The cron expression's, such as Europe/Paris. UTC if not given.
    """
    current_context().schedule(name, message, after=after_seconds, every=every_seconds, cron=cron, tz=time_zone)
    return f"Scheduled {name}."


async def unschedule(name: str) -> str:
    """End a schedule of yours.

    Args:
        name: The name that it was given.
    """
    current_context().unschedule(name)
    return f"Unscheduled {name}."
