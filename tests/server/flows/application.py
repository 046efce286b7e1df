"""The flows that the flow routes and the browser client are tried on."""

import asyncio
from typing import Any

from pydantic import BaseModel

from entityrt import Registry
from entityrt.flows import ClientError, ClientView, Flow, Scope, define_resource, generator, handler, sequencer
from entityrt.server import Identity

SECRET = "marker-7f3a"


class Chat(BaseModel):
    message_count: int = 0
    lines: list[str] = []
    by_id: dict[str, int] = {}
    secret: str = ""


class Person(BaseModel):
    visits: int = 0


class Team(BaseModel):
    messages: int = 0


class Progress(BaseModel):
    stage: str = "none"


class Page(BaseModel):
    edits: int = 0


class Edit(BaseModel):
    scope: str = "session"
    operation: str
    arguments: list[Any]


PAGE = define_resource(Page, client=ClientView(live=True, content=True))


@handler(session_state=Chat, user_state=Person, org_state=Team, request_state=Progress, resources={"page": PAGE})
async def count(text: str, ctx) -> None:
    await ctx.request.patch_state(stage="counted")
    await ctx.session.inc_state(message_count=1)
    await ctx.session.push_state(lines=text)
    await ctx.session.patch_state(secret=SECRET)
    await ctx.session.resources.get("page").inc_state(edits=1)
    await ctx.user.inc_state(visits=1)
    if ctx.org:
        await ctx.org.inc_state(messages=1)


@handler
async def shout(text: str) -> str:
    return text.upper()


@handler
async def pause(text: str, ctx) -> None:
    await ctx.wait_for("go")


@handler
async def confirm(text: str, ctx) -> list:
    """Asks the user and an operator at once."""
    user = ctx.question("Send it?", data={"text": text}, audience="user")
    return await asyncio.gather(user, ctx.question("Allow it?", data=SECRET, audience="operator"))


@handler
async def fail(kind: str) -> None:
    raise ClientError("That is not allowed.") if kind == "openly" else KeyError(SECRET)


@handler(session_state=Chat, user_state=Person)
async def edit(edits: list[Edit], ctx) -> None:
    for each in edits:
        await getattr(getattr(ctx, each.scope), each.operation)(*each.arguments)


chat = Flow(
    "chat",
    actions={
        "say": sequencer("say").tap(count).step(shout),
        "ponder": sequencer("ponder").tap(count).tap(pause).tap(count).step(shout),
        "muse": sequencer("muse").step(generator("reply", stream=True)).tap(pause),
        "edit": sequencer("edit").tap(edit).map(lambda _: "").tap(pause),
        "confirm": confirm,
        "fail": fail,
    },
    request=Scope(expose=["stage"]),
    session=Scope(expose=["message_count", "lines", "by_id"]),
    user=Scope(expose=["visits"]),
    org=Scope(derived={"left": lambda ctx: 100 - ctx.state.messages}),
)

broken = Flow("broken", actions={"say": shout}, session=Scope(derived={"oops": lambda ctx: {}[SECRET]}))

registry = Registry()
registry.add(chat)
registry.add(broken)


def by_headers(request):
    headers = request.headers
    return Identity(headers["x-user"], headers.get("x-org"), headers.get("x-home")) if "x-user" in headers else None
