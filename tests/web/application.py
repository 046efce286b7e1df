"""The entity types that the browser looks at, beside the starter's."""

import asyncio
from dataclasses import dataclass, field

from pydantic import BaseModel

from entityrt import Collection, Fatal, Message, Registry, Schema, db
from registry import registry as starter


class Notes(Schema):
    notes = Collection()


class Stock(Schema):
    items = Collection(type="shared:item")


class Greeting(BaseModel):
    name: str


@dataclass
class Levers:
    """What a test can change about the handlers while they run."""

    is_mended: bool = False
    prefix: str = ""
    gate: asyncio.Event = field(default_factory=asyncio.Event)


def application(levers):
    registry = Registry()
    registry.add(starter.types["debate"])

    @registry.define("pad", state=Notes)
    async def pad(ctx):
        """Sets a note, or with no text, deletes it."""
        match ctx.wake:
            case Message({"key": key, "text": None}):
                ctx.state.notes.delete(key)
            case Message({"key": key, "text": text}):
                ctx.state.notes.upsert({"key": key, "text": levers.prefix + text if levers.prefix else text})
        return ctx.wake.payload if isinstance(ctx.wake, Message) else None

    @registry.define("order")
    async def order(ctx):
        if isinstance(ctx.wake, Message):
            await ctx.mkdb("stock", Stock, exist_ok=True)
            await ctx.spawn("picker", "first", initial_message=ctx.wake.payload, wake="run_finished")
            ctx.send("/pad/orders", {"key": ctx.entity_url, "text": ctx.wake.payload})

    @registry.define("picker")
    async def picker(ctx):
        (await ctx.observe(db("stock", Stock))).items.upsert({"key": ctx.wake.payload, "picked": True})

    @registry.define("charge")
    async def charge(ctx):
        if not levers.is_mended:
            raise Fatal(f"The card was declined: {ctx.wake.payload}")
        return "charged"

    @registry.define("refund", state=Notes)
    async def refund(ctx):
        ctx.state.notes.insert({"key": "verdict", "text": await ctx.wait_for("approval")})

    @registry.define("speaker")
    async def speaker(ctx):
        ctx.emit("agent:text", {"text": "Half a "})
        await levers.gate.wait()
        ctx.emit("agent:text", {"text": "thought."})

    @registry.define("greeter", args=Greeting)
    async def greeter(ctx):
        return f"Hello, {ctx.args.name}"

    @registry.define("crowd")
    async def crowd(ctx):
        for number in range(ctx.wake.payload):
            await ctx.spawn("pad", str(number))

    @registry.define("mapper")
    async def mapper(ctx):
        """Starts a map-reduce's children, which each write to a db of their own and say a lot."""
        for number in range(ctx.wake.payload):
            id = f"summarize-quarterly-report-chunk-{number:03}-of-the-archive"
            await ctx.spawn("chunk", id, initial_message=number)

    @registry.define("chunk")
    async def chunk(ctx):
        await ctx.mkdb(f"part-{ctx.wake.payload}", Stock)
        for word in range(200):
            ctx.emit("agent:text", {"text": f"w{word} "})

    return registry
