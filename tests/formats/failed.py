"""Runs that failed under the release of format 1. With that release installed, run this file to export them again."""

import asyncio
import os
from pathlib import Path

from pydantic import BaseModel

from entityrt import Registry, Retry, Runtime
from entityrt.flows import Flow, Scope, sequencer

EXPORTS = {url: Path(__file__).with_name("release-1") / f"failed-{url[1:-2]}.jsonl" for url in ("/order/1", "/shop/1")}
registry, calls = Registry(), []


async def service(name, key):
    """Returns the idempotency key, or puts it in the error."""
    calls.append(name)
    if name == "ship" and os.environ.get("SHIPPING") == "down":
        raise OSError(key())
    return key()


@registry.define("courier", retry=Retry(attempts=1))
async def courier(ctx):
    await ctx.step("load", service, "load", lambda: ctx.idempotency_key)
    return await ctx.step("ship", service, "ship", lambda: ctx.idempotency_key)


@registry.define("order", retry=Retry(attempts=1))
async def order(ctx):
    await ctx.step("pay", service, "pay", lambda: ctx.idempotency_key)
    return await (await ctx.spawn("courier", "c", initial_message="go")).response()


class Basket(BaseModel):
    total: int = 0


async def pay(input, ctx):
    await service("pay", str)
    await ctx.request.patch_state(total=40)


async def ship(input, ctx):
    await service("ship", str)
    return ctx.request.state.total


shop = Flow("shop", {"buy": sequencer("buy").step(pay).step(ship)}, request=Scope(Basket))
registry.add(shop)


async def main():
    os.environ["SHIPPING"] = "down"
    async with Runtime(registry, ":memory:") as runtime:
        await runtime.send("/order/1")
        await shop.session(runtime, "1").start("buy", "tea")
        await runtime.idle()
        for url, file in EXPORTS.items():
            await runtime.export(url, file)


if __name__ == "__main__":
    asyncio.run(main())
