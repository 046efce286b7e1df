"""The application that wrote format-1.db. Run this file with the last release of format 1 to write that store again."""

import asyncio
import sys

from pydantic_ai import Agent, BinaryContent, FilePart, ModelResponse, TextPart, Tool, ToolCallPart, ToolReturnPart
from pydantic_ai.capabilities import ProcessHistory
from pydantic_ai.models.function import FunctionModel

from entityrt import Registry, Runtime
from entityrt.agents import Conversation, Memory, run_agent

registry = Registry()
IMAGE = BinaryContent(bytes(3000), media_type="image/png")


async def pay() -> str:
    return "paid"


async def reply(messages, info):
    if isinstance(result := messages[-1].parts[-1], ToolReturnPart):
        return ModelResponse([FilePart(IMAGE), TextPart(result.content)])
    return ModelResponse([ToolCallPart("pay", {}, "call_0")])


async def last_two(messages):
    return messages[-2:]


agent = Agent(FunctionModel(reply), tools=[Tool(pay, requires_approval=True)], capabilities=[ProcessHistory(last_two)])


@registry.define("till", state=Conversation)
async def till(ctx):
    result = await run_agent(ctx, agent, "go", memory=Memory(ctx.state))
    return [result.output, str(ctx.uuid())]


async def write(store):
    async with Runtime(registry, store) as runtime:
        for url in ("/till/finished", "/till/parked"):
            await runtime.send(url)
        await runtime.idle()
        await runtime.answer("/till/finished", "approve:pay:call_0", "yes")
        await runtime.idle()


if __name__ == "__main__":
    asyncio.run(write(sys.argv[1]))
