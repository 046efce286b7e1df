"""An application whose work stops half done, in each way that work can. The stores in `release-1/` hold that work.

The release of format 1 made those files, so they never change, and neither do these handlers. With that release
installed, `python -m tests.formats.unfinished stop STORE` leaves the work in a store, and `finish STORE`, on a copy
of the store, prints the ids and outside calls with which that release completes it.
"""

import asyncio
import json
import sys
import traceback
from unittest.mock import patch

import anyio

from entityrt import ChildFinished, Registry, Retry, Runtime
from entityrt.agents import current_context, tool
from entityrt.flows import Flow, handler, sequencer
from entityrt.testing import ScriptedModel, ToolCall, VirtualClock
from tests.parts import until

registry = Registry()
KEY = "key"


def ids(ctx):
    return [str(ctx.uuid()), ctx.idempotency_key, ctx.random.random()]


def is_stopping(ctx):
    return ctx.settings["stage"] == "stop"


def call_outside(ctx, what):
    """What a payment service would see: a request, and the ids that it carries."""
    ctx.settings["calls"].append([what, *(seen := ids(ctx))])
    return seen


async def pay(ctx, what):
    async def body():
        return call_outside(ctx, what)

    return await ctx.step(what, body)


async def cut_off(ctx, what):
    seen = call_outside(ctx, what)
    ctx.emit("progress", what)
    if is_stopping(ctx):
        await anyio.sleep_forever()
    return seen


@registry.define("waiter")
async def waiter(ctx):
    before = [ids(ctx), await pay(ctx, f"{ctx.wake.payload} before")]
    word = await ctx.wait_for("word")
    return [*before, word, ids(ctx), await pay(ctx, f"{ctx.wake.payload} after")]


@registry.define("stepper")
async def stepper(ctx):
    before = [ids(ctx), await pay(ctx, "stepper before")]
    return [*before, await ctx.step("charge", lambda: cut_off(ctx, "stepper")), await pay(ctx, "stepper after")]


@registry.define("retrier", retry=Retry(backoff=60))
async def retrier(ctx):
    async def charge():
        seen = call_outside(ctx, "retrier")
        if is_stopping(ctx):
            raise ConnectionError("not yet")
        return seen

    return [ids(ctx), await pay(ctx, "retrier before"), await ctx.step("charge", charge), ids(ctx)]


@registry.define("gatherer")
async def gatherer(ctx):
    before = ids(ctx)
    children = [await ctx.spawn("waiter", name, initial_message=name) for name in ("x", "y")]
    return [before, await asyncio.gather(*(child.response() for child in children)), ids(ctx)]


@registry.define("delegator")
async def delegator(ctx):
    if isinstance(ctx.wake, ChildFinished):
        return ctx.wake.response
    await ctx.spawn("waiter", "z", initial_message="z", wake="run_finished")
    return None


@registry.define("planner")
async def planner(ctx):
    if ctx.first_wake:
        ctx.schedule("once", after=600)
        ctx.schedule("every", every=3000)
        ctx.send("/planner/p", str(ctx.uuid()), type="later", after=900)
    else:
        ctx.settings["calls"].append([f"timer {ctx.wake.type}", ctx.wake.payload])


@tool(registry, requires_approval=True)
async def refund(amount: int) -> str:
    """Pay a customer back."""
    call_outside(current_context(), f"refund {amount}")
    return "refunded"


@handler()
async def reserve(order: list, ctx) -> list:
    return [*order, call_outside(ctx, "flow reserve")]


@handler()
async def charge(order: list, ctx) -> list:
    return [*order, await cut_off(ctx, "flow charge")]


@handler()
async def ship(order: list, ctx) -> list:
    return [*order, call_outside(ctx, "flow ship")]


flow = Flow("shop", actions={"order": sequencer("order").step(reserve).step(charge).step(ship)})
registry.add(flow)

RUNS = {"/waiter/w": "w", "/gatherer/g": None, "/delegator/d": None, "/worker/till": "The tea was cold."}


def start(store, stage, clock, calls):
    model = ScriptedModel(ToolCall("refund", {"amount": 5}) if stage == "stop" else "Refunded.")
    return Runtime(registry, store, clock=clock, grace=0, model=model, settings={"stage": stage, "calls": calls})


async def stop(store):
    """Start everything, and stop in the middle of it. Returns the outside calls that were made."""
    async with start(store, "stop", VirtualClock(), calls := []) as runtime:
        await runtime.call("/planner/p")
        await runtime.spawn("worker", "till", {"system_prompt": "Handle refunds.", "tools": ["refund"]})
        for url, payload in RUNS.items():
            await runtime.send(url, payload, idempotency_key=KEY)
        await runtime.idle()
        await runtime.answer("/gatherer/g/waiter/x", "word", "early")
        await runtime.idle()
        await runtime.send("/retrier/r", idempotency_key=KEY)
        await until(runtime, "/retrier/r", lambda event: "retry_at" in (event.data or ""))
        await runtime.send("/stepper/s", idempotency_key=KEY)
        await until(runtime, "/stepper/s", lambda event: event.type == "progress")
        session = flow.session(runtime, "s", user_id="u")
        await session.start("order", [], idempotency_key=KEY)
        await until(runtime, session.url, lambda event: event.type == "progress")
    return sorted(calls)


async def finish(store):
    """An hour later, answer what waits. Returns each run's response, and the outside calls that were made."""
    (clock := VirtualClock()).advance(3600)
    async with start(store, "finish", clock, calls := []) as runtime:
        for url in ("/waiter/w", "/gatherer/g/waiter/y", "/delegator/d/waiter/z"):
            await runtime.answer(url, "word", "yes")
        (question,) = [event.value async for event in runtime.events("/worker/till") if event.type == "agent:question"]
        await runtime.answer("/worker/till", question["name"], "yes")
        runs = RUNS | {"/retrier/r": None, "/stepper/s": None}
        responses = {url: await runtime.call(url, payload, idempotency_key=KEY) for url, payload in runs.items()}
        responses["flow"] = await flow.session(runtime, "s", user_id="u").run("order", [], idempotency_key=KEY)
        await runtime.idle()
    return {"responses": responses, "calls": sorted(calls)}


if __name__ == "__main__":
    # A stored traceback would hold the paths of the machine that made it.
    with patch.object(traceback.StackSummary, "format", return_value=[]):
        print(json.dumps(asyncio.run({"stop": stop, "finish": finish}[sys.argv[1]](sys.argv[2]))))
