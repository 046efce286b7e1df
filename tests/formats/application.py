"""The application that wrote the stored databases. Its unfinished wakes are in them, so only add to it."""

import asyncio
from datetime import datetime
from decimal import Decimal

import anyio
from pydantic import BaseModel

from entityrt import Changed, ChildFinished, Collection, Fatal, OnChange, Registry, Retry, Schema, TimedOut, db
from entityrt.flows import Flow, Scope, handler

registry = Registry()


class Item(BaseModel):
    key: str
    price: Decimal
    picture: bytes
    added: datetime


class Shop(Schema):
    items = Collection(Item)


class Diary(Schema):
    lines = Collection()


SHOP = db("shop", Shop)


def write(ctx, line):
    ctx.state.lines.insert({"key": len(ctx.state.lines), "line": line})


@registry.define("diary", state=Diary)
async def diary(ctx):
    write(ctx, ctx.wake.payload)
    return ctx.wake.payload


@registry.define("keeper")
async def keeper(ctx):
    shop = await ctx.mkdb(SHOP.id, Shop, exist_ok=True)
    for key in (ctx.wake.payload, "sold"):
        shop.items.insert(Item(key=key, price=Decimal("1.10"), picture=b"\x00\xff", added=ctx.now()))
    shop.items.update(ctx.wake.payload, price=Decimal("2.20"))
    shop.items.delete("sold")


@registry.define("watcher", state=Diary)
async def watcher(ctx):
    await ctx.observe(SHOP, wake=OnChange(ops=["update"], debounce=10, timeout=3600))
    if isinstance(ctx.wake, Changed):
        write(ctx, [change.key for change in ctx.wake.changes])
    elif isinstance(ctx.wake, TimedOut):
        write(ctx, "silence")


@registry.define("planner", state=Diary)
async def planner(ctx):
    if ctx.first_wake:
        ctx.schedule("once", after=60)
        ctx.schedule("every", every=5400)
        ctx.schedule("cron", cron="0 2 * * *", tz="Europe/Paris")
        ctx.send("/diary/later", "by a timer", after=60)
    else:
        write(ctx, ctx.wake.type)


@registry.define("asker")
async def asker(ctx):
    return await ctx.wait_for("word")


@registry.define("parent")
async def parent(ctx):
    if isinstance(ctx.wake, ChildFinished):
        return f"heard {ctx.wake.response}"
    awaited = ctx.wake.payload == "awaited"
    child = await ctx.spawn("asker", "c", initial_message="ask", wake="run_finished" if awaited else None, tags=["t"])
    return None if awaited else f"asked {await child.response()}"


@registry.define("stepper", state=Diary)
async def stepper(ctx):
    """The old release is stopped inside `last`."""

    async def release():
        return ctx.settings["release"]

    async def opens_first():
        await ctx.observe(SHOP)
        return await ctx.step("release", release)

    async def last():
        inner = await ctx.step("inner", release)
        ctx.emit("progress", "last")
        if ctx.settings["release"] == "old":
            await anyio.sleep_forever()
        return [inner, ctx.settings["release"]]

    write(ctx, "began")
    results = await asyncio.gather(opens_first(), ctx.step("release", release))
    await ctx.atomic(lambda: write(ctx, "atomic"))
    await ctx.commit()
    return [*results, *await ctx.step("last", last)]


@registry.define("fragile", retry=Retry(backoff=60))
async def fragile(ctx):
    async def attempt():
        if ctx.settings["release"] == "old":
            raise (Fatal if ctx.wake.payload == "fatal" else ConnectionError)("not yet")
        return "mended"

    return await ctx.step("attempt", attempt)


class Count(BaseModel):
    count: int = 0


@handler(session_state=Count, user_state=Count)
async def count(by: int, ctx) -> int:
    await ctx.session.inc_state(count=by)
    await ctx.user.inc_state(count=by)
    return ctx.session.state.count


flow = Flow("counting", actions={"count": count}, session=Scope(expose=["count"]), user=Scope(expose=["count"]))
registry.add(flow)


# The types below are in the stores of format 2 and later.


@registry.define("clerk")
async def clerk(ctx):
    return await ctx.question("How many?", data={"item": "teapot"}, answer=int, timeout=86400)


@registry.define("caller")
async def caller(ctx):
    return await ctx.call("/clerk/called") + 1


@registry.define("listener")
async def listener(ctx):
    """It replies to the first note. The second note's run ends with its own."""
    first = await ctx.receive("note")
    ctx.reply(first, "noted")
    _, second = await ctx.first(note=ctx.receive("note"), late=ctx.sleep(86400))
    last, _ = await ctx.first(note=ctx.receive("note"), late=ctx.sleep(3600))
    return [first.payload, second.payload, last]


@registry.define("patcher")
async def patcher(ctx):
    """The patch "later" came with the new release, after the wake had passed that place."""

    async def echo(value):
        return value

    patches = [ctx.patched("early"), ctx.settings["release"] == "new" and ctx.patched("later")]
    await ctx.step("echo", echo, "kept", keep_args=True)
    await ctx.sleep(60)
    return patches


@registry.define("payer", retry=Retry(attempts=1))
async def payer(ctx):
    """The old release pays, and then fails to ship."""

    async def pay():
        return ctx.settings["release"]

    async def ship():
        if ctx.settings["release"] == "old":
            raise ConnectionError("not yet")
        return ctx.settings["release"]

    return [await ctx.step("pay", pay), await ctx.step("ship", ship)]


registry.define("holder", retry=Retry(attempts=1), on_failure="hold")(payer)


class Price(BaseModel):
    key: str
    cents: int


def in_cents(row, version):
    return {"key": row["key"], "cents": row["dollars"] * 100}


class Prices(Schema):
    prices = Collection(Price, version=2, upgrade=in_cents)


@registry.define("pricer", state=Prices)
async def pricer(ctx):
    ctx.state.prices.insert(Price(key="teapot", cents=110))
