"""A debate: two workers argue over a shared db, round by round, and the moderator rules.

A person can join in with a message of the type "interject", which the next speaker and the judge are told.
"""

from typing import Literal

from pydantic import BaseModel

from entityrt import ChildFinished, Collection, Context, Fatal, Message, Schema, db
from entityrt.agents import ask

from .app import registry

ROUNDS = 3
STANCES = {"pro": "for the motion, or the first option", "con": "against the motion, or for the second option"}


class Argument(BaseModel):
    key: str
    side: Literal["pro", "con"]
    text: str
    round: int


class Board(Schema):
    arguments = Collection(Argument, type="shared:argument", primary_key="key")


class Status(BaseModel):
    """One debate, keyed by the run that holds it."""

    key: str
    number: int
    topic: str
    phase: Literal["arguing", "decided", "failed"] = "arguing"
    side: Literal["pro", "con"] = "pro"
    round: int = 1
    heard: int = 0
    ruling: str | None = None


class Interjection(BaseModel):
    key: str
    debate: int
    text: str


class Moderator(Schema):
    status = Collection(Status)
    interjections = Collection(Interjection)


@registry.define("debate", state=Moderator)
async def debate(ctx: Context[Moderator]) -> str | None:
    match ctx.wake:
        case Message(remark, "interject") if ctx.patched("interjections"):
            return note(ctx, str(remark))
        case Message(None | ""):
            raise Fatal("A debate needs a topic: send one as the message.")
        case Message(topic):
            status = Status(key=ctx.run_id, number=len(ctx.state.status) + 1, topic=str(topic))
            await ctx.mkdb(board_id(ctx, status), Board)
        case ChildFinished() as speech:
            status = await hear(ctx, speech)
        case _:
            return None

    if status.round <= ROUNDS:
        await give_floor(ctx, status)
    else:
        status.phase, status.round, status.ruling = "decided", ROUNDS, await rule(ctx, status)
    ctx.state.status.upsert(status)
    return status.ruling


def board_id(ctx: Context[Moderator], status: Status) -> str:
    return f"debate-{ctx.entity_url}" + (f"/{status.number}" if status.number > 1 else "")


def note(ctx: Context[Moderator], remark: str) -> str:
    """Keep a remark for the newest debate that is under way."""
    under_way = ctx.state.status.find({"phase": "arguing"}, order_by="-number", limit=1)
    if not under_way:
        raise Fatal("No debate is under way, so nobody heard that. Send a topic first.")
    ctx.state.interjections.insert(Interjection(key=ctx.run_id, debate=under_way[0].number, text=remark))
    return "The speakers still to come, and the judge, will be told."


def remarks(ctx: Context[Moderator], status: Status) -> str:
    heard = ctx.state.interjections.find({"debate": status.number})
    return "".join(f"\nFrom the audience, to be taken into account: {each.text}" for each in heard)


async def give_floor(ctx: Context[Moderator], status: Status) -> None:
    side, round = status.side, status.round
    name = f"debate-{side}" + (f"-{status.number}" if status.number > 1 else "")
    args = {
        "system_prompt": f"You are the {side} side of a debate. Argue {STANCES[side]}, in three sentences at most.",
        "shared_db": db(board_id(ctx, status), Board),
    }
    brief = (
        f"Topic: {status.topic}\nRead the arguments so far and answer your opponent's last. "
        f"Write exactly one argument, with key={side}-{round} side={side} round={round}, then repeat its text."
        f"{remarks(ctx, status)}"
    )
    speaker = await ctx.spawn("worker", name, args, initial_message=brief, wake="run_finished")
    if round > 1:
        speaker.send(brief)


async def hear(ctx: Context[Moderator], speech: ChildFinished) -> Status:
    """Take in a finished turn, and return the status for the next."""
    status = ctx.state.status.get(ctx.run_id)
    assert status is not None
    if speech.status != "completed":
        ctx.state.status.update(status.key, phase="failed")
        await ctx.commit()  # Raising would otherwise take the update with it.
        raise Fatal(f"The {status.side} side could not speak. {speech.error}")

    arguments = (await ctx.observe(db(board_id(ctx, status), Board))).arguments
    if len(arguments) <= status.heard:  # A model that called no tool has still spoken.
        key = f"{status.side}-{status.round}"
        arguments.upsert(Argument(key=key, side=status.side, round=status.round, text=str(speech.response)))
    status.heard = len(arguments)
    status.side, status.round = ("con", status.round) if status.side == "pro" else ("pro", status.round + 1)
    return status


async def rule(ctx: Context[Moderator], status: Status) -> str:
    board = await ctx.observe(db(board_id(ctx, status), Board))
    record = "\n".join(f"- {each.side} in round {each.round}: {each.text}" for each in board.arguments)
    judge = "You judge a debate. Say which side argued better and why, in two sentences."
    return await ask(ctx, f"Topic: {status.topic}\n{record}{remarks(ctx, status)}", instructions=judge)
