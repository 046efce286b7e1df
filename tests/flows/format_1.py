"""The flow that wrote format-1.db, whose requests are in that file, so its behaviour must not change.

To write the file again, run this module as a script, with the path as its argument, under the release of format 1.
"""

import asyncio
import sys
import traceback
from unittest.mock import patch

from entityrt import Registry, Runtime
from entityrt.flows import Flow, define_resource, generator, handler, sequencer
from entityrt.testing import ScriptedModel, ToolCall


@handler(session_resources={"notes": define_resource()})
async def note(text: str, ctx) -> str:
    notes = ctx.session.resources.notes
    await notes.set_content(notes.content + text)
    if text == "waits":
        await ctx.wait_for("go")
    return notes.content


async def look_up(order: str, ctx) -> str:
    return await ctx.wait_for("go") if order == "waits" else "shipped"


async def divide(input) -> float:
    return 1 / 0


async def pause(failure, ctx) -> str:
    await ctx.wait_for("go")
    return failure.error_type


flow = Flow(
    "desk",
    {
        "note": note,
        "say": generator("say", history=True, tools=[look_up]),
        "size": sequencer("size").map(lambda _, ctx: ctx.session.items.history(tokens=100)).map(len),
        "divide": sequencer("divide").step(sequencer("inner").step(divide)).rescue(pause, when=ArithmeticError),
        "map": sequencer("map").step(sequencer("inner").map(divide)).rescue(lambda _: 0, when=ArithmeticError),
    },
)
registry = Registry()
registry.add(flow)


async def write(path):
    model = ScriptedModel(ToolCall("look_up", {"input": "1"}), "Shipped.", ToolCall("look_up", {"input": "waits"}))
    async with Runtime(registry, path, model=model) as runtime:
        done = flow.session(runtime, "done", user_id="ada")
        for action, input in [("note", "old "), ("say", "Where is it?"), ("map", "long " * 200), ("size", None)]:
            await done.run(action, input, idempotency_key=action)
        await flow.session(runtime, "done", org_id="acme").open()
        for action in ("note", "say", "divide"):
            await flow.session(runtime, action, user_id="ada").start(action, "waits")
        await runtime.idle()


if __name__ == "__main__":
    # A stored traceback would hold this machine's paths.
    with patch.object(traceback.StackSummary, "format", return_value=[]):
        asyncio.run(write(sys.argv[1]))
