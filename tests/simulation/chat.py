"""The simulated flow. Its sessions share a user, so their state operations contend."""

from pydantic import BaseModel

from entityrt import Retry
from entityrt.flows import Flow, Scope, handler, sequencer

SESSIONS = ("one", "two")
PARTS = ("first", "left", "right", "item 0", "item 1")
"""Every request pushes its id once with each of these."""


class Pushed(BaseModel):
    ids: list[str] = []


def pusher(part):
    @handler(name=part, session_state=Pushed, user_state=Pushed, retry=Retry(attempts=3, backoff=0.01))
    async def push(id: str, ctx) -> str:
        await ctx.session.push_state(ids=f"{id} {part}".removesuffix(" each"))
        await ctx.user.push_state(ids=f"{id} {part}".removesuffix(" each"))
        return id

    return push


say = (
    sequencer("say")
    .step(pusher("first"))
    .parallel(pusher("left"), pusher("right"))
    .map(lambda ids: [f"{ids[0]} item {n}" for n in range(2)])
    .for_each(pusher("each"))
)
flow = Flow("chat", actions={"say": say}, session=Scope(expose=["ids"]), user=Scope(expose=["ids"]))


class Chatter:
    """A client of the flow."""

    def __init__(self, random, clients, notes):
        self._clients = clients
        self._notes = notes
        count = random.randint(2, 3) if "chat" in notes.features and not notes.erases else 0
        self._requests = {f"r{n}": random.choice(SESSIONS) for n in range(count)}

    def work(self):
        return [self._say(id, session) for id, session in self._requests.items()]

    async def _say(self, id, name):
        output = await self._clients.persist(lambda runtime: _session(runtime, name).run("say", id, idempotency_key=id))
        self._notes.require(output == [f"{id} item 0", f"{id} item 1"], f"the output of request {id} is {output}")

    async def check(self, runtime):
        for name in dict.fromkeys(self._requests.values()):
            data = await _session(runtime, name).client_data()
            own = [id for id, session in self._requests.items() if session == name]
            for scope, ids in (("session", own), ("user", self._requests)):
                is_exact = sorted(data[scope]["ids"]) == sorted(f"{id} {part}" for id in ids for part in PARTS)
                self._notes.require(is_exact, f"the {scope} state of session {name} is {data[scope]}")


def _session(runtime, name):
    return flow.session(runtime, name, user_id="user")
