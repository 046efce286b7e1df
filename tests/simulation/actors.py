"""The simulated application: entities that perform the programs which they are sent."""

import asyncio
from contextlib import suppress
from functools import partial

import anyio
from pydantic import BaseModel

from entityrt import (
    Changed,
    ChildFinished,
    Collection,
    Deadlock,
    Fatal,
    Message,
    OnChange,
    Registry,
    Retry,
    RunFailed,
    Schema,
    StepFailed,
    WaitTimeout,
    db,
)
from tests.simulation import shop
from tests.simulation.chat import flow
from tests.simulation.programs import DBS, ROWS


class Tally(BaseModel):
    """Each write adds one id, so a lost update is an id that goes missing."""

    key: str
    ids: list[str] = []


class Account(BaseModel):
    key: str = "account"
    balance: int = 0


class Shared(Schema):
    tallies = Collection(Tally)
    accounts = Collection(Account)


class Own(Schema):
    marks = Collection()
    tallies = Collection(Tally)
    runs = Collection()


class Note(BaseModel):
    id: str
    ops: list = []


class Flaked(Exception):
    """An outside service's passing failure."""


MESSAGES = {"note": Note}

registry = Registry()
registry.add(flow)
registry.define("shop", on_failure="fail")(shop.shop)
registry.define("clerk")(shop.clerk)


@registry.define("watcher", state=Own)
async def watcher(ctx):
    """Makes the dbs, then marks every change that it hears of."""
    if isinstance(ctx.wake, Changed):
        for change in ctx.wake.changes:
            ctx.state.marks.upsert({"key": f"{ctx.wake.source}@{change.offset}"})
        return
    for id in DBS:
        shared = await ctx.mkdb(id, Shared)
        shared.accounts.insert(Account())
        for row in ROWS:
            shared.tallies.insert(Tally(key=row))
    for id, debounce in ctx.wake.payload.items():
        await ctx.observe(db(id, Shared), wake=OnChange(debounce=debounce))


@registry.define("actor", state=Own, messages=MESSAGES, retry=Retry(attempts=100, backoff=0.01, max_backoff=0.05))
async def actor(ctx):
    if ctx.first_wake:
        ctx.state.tallies.insert(Tally(key="own"))
    match ctx.wake:
        case Message() as received:
            message = payload_of(ctx, received)
            ctx.state.runs.insert({"key": ctx.run_id, "message": message["id"]})
            ctx.state.marks.upsert({"key": message["id"], "at": ctx.now(), "uuid": ctx.uuid()})
            ctx.state.marks.upsert({"key": f"key of {message['id']}", "uuid": ctx.idempotency_key})
            await Performer(ctx).perform(message["ops"], message["id"], message.get("sees"))
        case ChildFinished(url=url, status=status, response=response) if url.endswith("/errands"):
            if response:
                ctx.state.marks.upsert({"key": f"report of {response}", "status": status})
        case ChildFinished(url=url, status=status):
            ctx.state.marks.upsert({"key": f"report of {url.rpartition('/')[2]}", "status": status})
    return (ctx.state.runs.get(ctx.run_id) or {}).get("message")


def payload_of(ctx, message):
    is_typed = isinstance(message.payload, Note)
    ctx.settings["outside"].require(is_typed == (message.type in MESSAGES), f"{message} has the wrong class")
    return dict(message.payload)


class Performer:
    """One sequence of operations: a handler's, a step's or a branch's."""

    def __init__(self, ctx):
        self.ctx = ctx
        self.outside = ctx.settings["outside"]
        self.last_mark = None
        self.last_bump = None

    async def perform(self, ops, after, sees=None):
        self.last_mark = after
        if sees:
            row = (await self.observe(sees["db"])).tallies.get(sees["row"])
            self.outside.require(sees["id"] in row.ids, f"a wake did not see {sees['id']}, which preceded its cause")
        for op in ops:
            await getattr(self, op["op"])(op)

    async def observe(self, id):
        return await self.ctx.observe(db(id, Shared))

    # Rows

    async def mark(self, op, **fields):
        self.ctx.state.marks.upsert({"key": op["id"], **fields})
        self.last_mark = op["id"]

    async def tally(self, op):
        self.ctx.state.tallies.update("own", lambda row: row.ids.append(op["id"]))
        await self.mark(op)

    async def bump(self, op):
        tallies = (await self.observe(op["db"])).tallies

        def read_and_write():
            tallies.upsert(Tally(key=op["row"], ids=[*tallies.get(op["row"]).ids, op["id"]]))
            self.ctx.state.marks.upsert({"key": op["id"]})

        if op["style"] == "atomic":
            await self.ctx.atomic(read_and_write)
        elif op["style"] == "read":
            read_and_write()
        else:
            tallies.update(op["row"], lambda row: row.ids.append(op["id"]))
            await self.mark(op)
        self.last_bump = op

    async def transfer(self, op):
        left, right = [await self.observe(id) for id in DBS]
        left.accounts.update("account", lambda row: setattr(row, "balance", row.balance - 1))
        right.accounts.update("account", lambda row: setattr(row, "balance", row.balance + 1))
        await self.mark(op)

    async def audit(self, op):
        left = (await self.observe("left")).accounts.get("account").balance
        await asyncio.sleep(op["seconds"])
        right = (await self.observe("right")).accounts.get("account").balance
        self.outside.require(left + right == 0, f"{op['id']} saw half of a transfer: {left} and {right}")
        await self.mark(op, balance=right)

    async def found(self, op):
        tallies = (await self.ctx.mkdb("late", Shared, exist_ok=True)).tallies
        if "x" in tallies:
            tallies.update("x", lambda row: row.ids.append(op["id"]))
        else:
            tallies.insert(Tally(key="x", ids=[op["id"]]))
        await self.mark(op)

    # Messages and children

    def letter(self, op):
        return {**op["message"], "sees": self.last_bump}

    async def send(self, op):
        self.ctx.send(op["to"], self.letter(op))
        await self.mark(op)

    async def timer(self, op):
        self.ctx.send(op["to"], self.letter(op), after=op["after"])
        await self.mark(op)

    async def schedule(self, op):
        self.ctx.schedule(op["id"], self.letter(op), after=op["after"])
        await self.mark(op)

    async def child(self, op):
        id = op["message"]["id"]
        child = await self.ctx.spawn("actor", id, initial_message=self.letter(op), wake="run_finished")
        await self.mark(op)
        return child

    async def ask(self, op):
        await self.hear_from(op, (await self.child(op)).response())

    async def recall(self, op):
        """Cancel a child whose run would never end."""
        child = await self.child(op)
        if op["seconds"]:
            await self.ctx.sleep(op["seconds"])
        child.cancel()
        self.ctx.state.marks.upsert({"key": f"recall of {op['message']['id']}"})
        await self.hear_from(op, child.response())

    async def stall(self, op):
        await self.ctx.wait_for("nobody")

    async def errand(self, op):
        (await self.ctx.spawn("actor", "errands", wake="run_finished")).send(self.letter(op))
        await self.mark(op)

    async def call(self, op):
        await self.mark(op, is_sent=op["to"] != self.ctx.entity_url)
        await self.hear_from(op, self.ctx.call(op["to"], self.letter(op), timeout=op["timeout"]))

    async def hear_from(self, op, responding):
        id = op["message"]["id"]
        try:
            response, status = await responding, "completed"
            self.outside.require(response == id, f"the response of {id} was {response}")
        except RunFailed as failure:
            status = failure.status
        except (WaitTimeout, Deadlock) as error:
            status = type(error).__name__
        self.ctx.state.marks.upsert({"key": f"report of {id}", "status": status})

    # Steps

    async def step(self, op):
        async def body(*args):
            self.outside.body_runs(self.ctx.entity_url, op["id"], self.last_mark, self.ctx.idempotency_key)
            await Performer(self.ctx).perform(op["ops"], self.last_mark)
            if self.outside.flakes(op["id"], op["failures"]):
                raise Flaked(op["id"])
            self.ctx.state.marks.upsert({"key": op["id"], "uuid": self.ctx.uuid()})
            return op["id"]

        # All share one name, so only their order, their branch and their arguments tell them apart.
        retry = op["pause"] and Retry(attempts=3, backoff=op["pause"])
        result = await self.ctx.step("work", body, *[op["id"]][: op["has_args"]], retry=retry)
        self.outside.require(result == op["id"], f"step {op['id']} was given the result of {result}")

    async def hang(self, op):
        """A step whose first attempt runs into its timeout, with another step in its `finally`."""

        async def body():
            try:
                await Performer(self.ctx).perform(op["ops"], self.last_mark)
                if self.outside.flakes(op["id"], 1):
                    await asyncio.sleep(60)
            finally:
                await Performer(self.ctx).perform(op["finally"], None)

        await self.ctx.step("hang", body, timeout=0.5, retry=Retry(attempts=100, backoff=0.01, max_backoff=0.05))
        await self.mark(op)

    async def caught(self, op):
        async def body():
            self.ctx.state.marks.upsert({"key": f"dropped {op['id']}"})
            raise Flaked(op["id"])

        with suppress(StepFailed):
            await self.ctx.step("hopeless", body)
        await self.mark(op)

    async def stagger(self, op):
        """Branches that come to their first step in another order in each execution."""

        async def branch(ops, after):
            await asyncio.sleep(self.outside.delay())
            await Performer(self.ctx).perform(ops, after)

        await self.parallel(op, branch)

    async def parallel(self, op, branch=None):
        branches = [partial(branch or Performer(self.ctx).perform, ops, self.last_mark) for ops in op["branches"]]
        if op["style"] == "gather":
            await asyncio.gather(*(branch() for branch in branches))
        elif op["style"] == "asyncio":
            async with asyncio.TaskGroup() as group:
                for branch in branches:
                    group.create_task(branch())
        else:
            async with anyio.create_task_group() as group:
                for branch in branches:
                    group.start_soon(branch)
        await self.mark(op)

    async def commit(self, op):
        await self.mark(op)
        await self.ctx.commit()

    async def patch(self, op):
        """Version 1 of the code makes one step here, and version 2 another."""
        branch = "new" if self.outside.version == 2 and self.ctx.patched(op["name"]) else "old"

        async def body(id):
            self.outside.body_runs(self.ctx.entity_url, f"{branch} {id}", self.last_mark, self.ctx.idempotency_key)
            self.ctx.state.marks.upsert({"key": f"{branch} {id}"})

        await self.ctx.step(branch, body, op["id"])
        await self.mark(op)

    async def outage(self, op):
        """A step that fails its run, and succeeds once the operator has resumed that."""

        async def body(id):
            self.outside.body_runs(self.ctx.entity_url, id, self.last_mark, self.ctx.idempotency_key)
            if self.outside.is_down(id):
                raise Fatal(f"outage at {id}")
            self.ctx.state.marks.upsert({"key": id})

        await self.ctx.step("outage", body, op["id"])

    async def agent(self, op):
        from tests.simulation import agent

        notes = await agent.run(self.ctx, op["turns"], op["is_steered"] and [f"steering of {op['id']}"])
        self.outside.require(len(notes) == len(set(notes)), f"the model of {op['id']} was given a note twice: {notes}")
        for id in notes:
            self.ctx.state.marks.upsert({"key": id})
        await self.mark(op)

    async def emit(self, op):
        self.ctx.emit("progress", op["id"])
        await self.mark(op)

    async def sleep(self, op):
        await asyncio.sleep(op["seconds"])
        await self.mark(op)

    async def doom(self, op):
        raise Fatal(f"doomed at {op['id']}")

    # Waits

    async def wait(self, op):
        try:
            value = await self.awaitable(op)
        except WaitTimeout:
            value = None
        await self.mark(op, got=self.take(op, value))

    nap = question = receive = wait

    async def race(self, op):
        entrants = {entrant["id"]: entrant for entrant in op["entrants"]}
        winner, value = await self.ctx.first(**{id: self.awaitable(entrant) for id, entrant in entrants.items()})
        self.outside.agree(f"the winner of race {op['id']}", winner)
        await self.mark(op, winner=winner, got=self.take(entrants[winner], value))

    def awaitable(self, op):
        ctx, id = self.ctx, op["id"]
        match op["op"]:
            case "nap":
                return ctx.sleep(op["seconds"])
            case "question":
                return ctx.question(id, data=id, answer=str, timeout=op["timeout"])
            case "wait":
                return ctx.wait_for(f"wait {id}", timeout=op["timeout"])
            case "receive":
                return ctx.receive(op["type"], timeout=op["timeout"])
        return ctx.step("slow", asyncio.sleep, op["seconds"])

    def take(self, op, value):
        """Act on what a wait has returned, and return what to note of it."""
        id = op["id"]
        if isinstance(message := value, Message):
            value = payload_of(self.ctx, message)["id"]
            self.outside.require(message.type == op["type"], f"receive {id} was given a message of type {message.type}")
            self.ctx.state.marks.upsert({"key": value, "is_replied_to": op["replies"]})
            if op["replies"]:
                self.ctx.reply(message, value)
        elif value is not None:
            is_own = value.removeprefix("wait ").startswith(f"{id} by")
            self.outside.require(is_own, f"question {id} was given the answer {value!r}")
        self.outside.agree(f"the result of wait {id}", value)
        return value

    async def give_up(self, op):
        """A timeout of asyncio or anyio around a wait that nobody answers, with a step in its `finally`."""

        async def wait():
            try:
                await self.ctx.wait_for("nobody")
            finally:
                with anyio.CancelScope(shield=True):
                    await Performer(self.ctx).perform(op["finally"], self.last_mark)

        with suppress(TimeoutError):
            if op["style"] == "anyio":
                with anyio.fail_after(op["seconds"]):
                    await wait()
            else:
                async with asyncio.timeout(op["seconds"]):
                    await wait()
        await self.mark(op)
