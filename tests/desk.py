"""Entity types that ask each kind of question, for the tests of the command line, the server and the inspector."""

from typing import Literal

from pydantic import BaseModel, field_validator

from entityrt import Registry

registry = Registry()


class Settlement(BaseModel):
    amount: int
    method: Literal["card", "voucher"]
    note: str = ""

    @field_validator("amount")
    @classmethod
    def _is_not_unlucky(cls, amount):
        """A rule that the JSON Schema cannot hold."""
        if amount == 13:
            raise ValueError("13 is unlucky")
        return amount


@registry.define("refund")
async def refund(ctx):
    return await ctx.question("Refund this order?", data={"amount": ctx.wake.payload})


@registry.define("hurried")
async def hurried(ctx):
    return await ctx.first(verdict=ctx.question("Quickly?", timeout=60), stop=ctx.receive())


@registry.define("twice")
async def twice(ctx):
    return [await ctx.question("First?"), await ctx.question("Second?")]


@registry.define("form")
async def form(ctx):
    return await ctx.question("How should it be settled?", answer=Settlement)


@registry.define("choice")
async def choice(ctx):
    return await ctx.question("Which team?", answer=Literal["billing", "legal"])


@registry.define("named")
async def named(ctx):
    return await ctx.wait_for("colour")


@registry.define("caller")
async def caller(ctx):
    return await ctx.call("/refund/called", ctx.wake.payload)


@registry.define("echo")
async def echo(ctx):
    return ctx.wake.payload


@registry.define("ticket")
async def ticket(ctx):
    amount = await ctx.call("/echo/e", ctx.wake.payload)
    await ctx.sleep(90)
    verdict = ctx.question("Refund this order?", data={"amount": amount})
    match await ctx.first(verdict=verdict, stop=ctx.receive("cancel"), late=ctx.sleep(86400)):
        case "stop", message:
            ctx.reply(message, "Nothing was paid.")
            return "withdrawn"
        case name, _:
            return name


def pay(amount: int) -> str:
    return f"paid {amount}"


@registry.define("agent")
async def agent(ctx):
    """Wants to pay the amount that it is sent, and responds with what its tool gave."""
    from pydantic_ai import Tool  # Most processes that load this file do without the slow import.

    from entityrt.agents import ScriptedModel, ToolCall, ask

    def reply(messages, _):
        return (
            str(messages[-1].parts[0].content) if len(messages) > 1 else ToolCall("pay", {"amount": ctx.wake.payload})
        )

    return await ask(ctx, "Pay.", tools=[Tool(pay, requires_approval=True)], model=ScriptedModel(reply))
