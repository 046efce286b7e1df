"""Errors are told apart by their class, however many blocks they pass through."""

import pytest

from entityrt import Fatal, RunFailed
from entityrt.flows import ClientError, Flow, generator, router, sequencer
from entityrt.testing import ScriptedModel, ToolCall
from tests.flows.running import events_of, run_alone, session_of


class Bank:
    class Declined(Fatal):
        pass


class Shop:
    class Declined(Fatal):
        pass

    class ClientError(Fatal):
        pass


class Expired(Bank.Declined):
    pass


async def pay(input):
    raise Expired("The card has expired.")


SOURCES = {
    "block": lambda: sequencer("inner").step(pay),
    "nested": lambda: sequencer("inner").step(sequencer("deeper").parallel(pay)),
    "map": lambda: sequencer("inner").map(pay),
    "nested map": lambda: sequencer("inner").step(sequencer("deeper").map(pay)),
    "router": lambda: sequencer("inner").step(router(routes=[str])(pay)),
    "tool": lambda: sequencer("inner").step(generator("agent", tools=[pay], model=ScriptedModel(ToolCall("pay")))),
}


@pytest.mark.parametrize("source", SOURCES)
async def test_rescue_takes_a_subclass_and_not_a_namesake(source):
    block = SOURCES[source]().rescue(lambda _: "shop", when=Shop.Declined).rescue(lambda _: "bank", when=Bank.Declined)
    assert await run_alone(block, "go") == "bank"


async def test_an_error_that_no_rescue_takes_fails_the_request():
    with pytest.raises(RunFailed, match="Block 'pay' failed: Expired"):
        await run_alone(sequencer("go").step(pay).rescue(lambda _: "shop", when=Shop.Declined))


@pytest.mark.parametrize(("kind", "is_shown"), [(ClientError, True), (Shop.ClientError, False)])
async def test_clients_see_the_message_only_of_our_own_client_error(kind, is_shown):
    async def refuse(input):
        raise kind("Not today.")

    async with session_of(Flow("app", {"go": sequencer("go").step(refuse)})) as session:
        *_, last = await events_of(await session.start("go"))
    assert (last.data["error"]["message"] == "Not today.") is is_shown
