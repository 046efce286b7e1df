"""A support ticket: an agent answers the customer, and a person approves any refund that it proposes.

While a refund waits, the customer can `withdraw` the request or `add` to it. If nobody decides in time, the question
goes to a supervisor.
"""

from datetime import timedelta
from typing import Literal

from pydantic import BaseModel, NonNegativeInt

from entityrt import Collection, Context, Message
from entityrt.agents import Conversation, Memory, ask

from .app import registry

DEADLINE = timedelta(days=1)
INSTRUCTIONS = "You work at a support desk. Reply to the customer, and propose a refund if they are owed one."

Status = Literal["answered", "refunded", "refused", "withdrawn"]


class Proposal(BaseModel):
    reply: str
    refund: NonNegativeInt
    """The amount to pay back, or 0 for none."""


class Resolution(BaseModel):
    key: str
    status: Status
    reply: str


class Ticket(Conversation):
    resolutions = Collection(Resolution)


@registry.define("ticket", state=Ticket)
async def ticket(ctx: Context[Ticket]) -> Resolution | None:
    if not isinstance(ctx.wake, Message):
        return None
    if ctx.wake.type == "withdraw":
        return resolve(ctx, "answered", "No request is open, so there is nothing to withdraw.")

    proposal, approver = await propose(ctx, ctx.wake.payload), "Support"
    while proposal.refund:
        verdict = ctx.question(f"{approver}: refund {proposal.refund}?", data=proposal, audience="operator")
        match await ctx.first(verdict=verdict, customer=ctx.receive("withdraw", "add"), late=ctx.sleep(DEADLINE)):
            case "verdict", True:
                await ctx.step("refund", pay, ctx, proposal.refund)
                return resolve(ctx, "refunded", proposal.reply)
            case "verdict", False:
                return resolve(ctx, "refused", "We are sorry: the refund was not approved.")
            case "customer", Message(type="withdraw"):
                return resolve(ctx, "withdrawn", "Your request is withdrawn. Nothing was paid.")
            case "customer", Message(addition):
                proposal = await propose(ctx, addition)
            case "late", _:
                approver = "Supervisor"
    return resolve(ctx, "answered", proposal.reply)


async def propose(ctx: Context[Ticket], request: object) -> Proposal:
    """The agent recalls the conversation, and hears what the customer adds while it thinks."""
    memory = Memory(ctx.state)
    return await ask(ctx, str(request), instructions=INSTRUCTIONS, output_type=Proposal, memory=memory, steer=["add"])


async def pay(ctx: Context[Ticket], amount: int) -> None:
    """Call your payment service here, and give it the key so that a repeat after a crash pays nothing."""
    ctx.emit("refund", {"amount": amount, "key": ctx.idempotency_key})


def resolve(ctx: Context[Ticket], status: Status, reply: str) -> Resolution:
    resolution = Resolution(key=ctx.run_id, status=status, reply=reply)
    ctx.state.resolutions.insert(resolution)
    return resolution
