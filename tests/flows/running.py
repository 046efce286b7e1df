"""What the tests of flows share."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pydantic import BaseModel

from entityrt import Registry, Runtime
from entityrt.flows import Flow, Request, Session, handler
from entityrt.log.store import all_streams


class Count(BaseModel):
    message_count: int = 0


@handler(session_state=Count)
async def counter(input, ctx):
    await ctx.session.inc_state(message_count=1)
    return input


def registry_of(*flows: Flow) -> Registry:
    registry = Registry()
    for flow in flows:
        registry.add(flow)
    return registry


def running(*flows: Flow, store=":memory:", **options) -> Runtime:
    return Runtime(registry_of(*flows), store, grace=0, **options)


@asynccontextmanager
async def session_of(flow: Flow, **options) -> AsyncIterator[Session]:
    """Ada's session at Acme. Whatever the test does in it must replay as it was recorded."""
    async with running(flow, **options) as runtime:
        yield (session := flow.session(runtime, "chat-1", user_id="ada", org_id="acme"))
        await runtime.idle()
        report = await runtime.replay(session.url)
        assert report.matches, str(report)


async def run_alone(block, input=None, **scopes):
    async with session_of(Flow("app", {"go": block}, **scopes)) as session:
        return await session.run("go", input)


async def events_of(request: Request, after=None):
    return [event async for event in request.events(after)]


async def heads(runtime: Runtime) -> dict[str, int]:
    return {stream.name: stream.head async for stream in all_streams(runtime.node.store)}
