"""Tools with which a model works with other entities. Their docstrings are what it is told."""

from entityrt.agents.ambient import current_context
from entityrt.entities.model.urls import type_of

_INHERITED = ("model", "shared_db", "write_only", "max_requests", "max_tokens")
"""A worker's own tools are not among them, so that delegation cannot recurse without end."""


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


COORDINATING = (spawn_worker, send, schedule, unschedule)
