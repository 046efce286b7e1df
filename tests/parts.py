"""Schemas and small tools that the tests of the core share."""

import anyio
import anyio.lowlevel
from pydantic import BaseModel

from entityrt import Collection, Retry, Schema, db

AT_ONCE = Retry(attempts=3, backoff=0)
ONCE = Retry(attempts=1)


class Total(BaseModel):
    key: str
    value: int = 0


class Tally(Schema):
    totals = Collection(Total)
    notes = Collection()


SHARED = db("shared", Tally)


def add_one(row):
    row.value += 1


def keys(collection):
    return [row["key"] for row in collection]


def note(ctx, value):
    """Append a value to the entity's own notes."""
    ctx.state.notes.insert({"key": len(ctx.state.notes), "value": value})


async def notes(runtime, url):
    return [row["value"] for row in (await runtime.read(url)).notes]


def with_shared(registry, *rows):
    """Define `/setup/db`, which makes the shared db with a total of zero for each of `rows`."""

    @registry.define("setup")
    async def setup(ctx):
        shared = await ctx.mkdb(SHARED.id, Tally)
        for key in rows:
            shared.totals.insert(Total(key=key))


async def until(runtime, source, matches):
    """Return the first event that matches, waiting for it if need be."""
    async for event in runtime.events(source, live=True):
        if matches(event):
            return event
    raise AssertionError("The runtime stopped first.")


async def let_run():
    """Let other tasks run until they wait for a thread or a timer."""
    for _ in range(50):
        await anyio.lowlevel.checkpoint()


async def evicted(runtime):
    """Return once a runtime with `max_idle=0` is idle and its entities have left memory."""
    await runtime.idle()
    while runtime.engine.scheduler.held:
        await anyio.sleep(0.001)
    for _ in range(10):
        await let_run()


class Gate:
    """Holds whoever passes it until the test opens it."""

    def __init__(self, expected=1):
        self.arrivals = 0
        self._expected = expected
        self._reached, self._opened = anyio.Event(), anyio.Event()

    async def pass_through(self):
        self.arrivals += 1
        if self.arrivals >= self._expected:
            self._reached.set()
        await self._opened.wait()

    async def reached(self):
        await self._reached.wait()

    def open(self):
        self._opened.set()
