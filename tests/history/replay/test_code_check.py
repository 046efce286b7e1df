"""`check(code=True)` lists what today's code could not go on with, and changes nothing."""

import pytest
from pydantic import BaseModel
from pydantic_ai import Agent

from entityrt import Collection, InvalidValue, Registry, Runtime, Schema
from entityrt.agents import ScriptedModel, ToolCall, run_agent
from entityrt.flows import Flow, Scope
from tests.engine.test_holding import Shop


class Before(BaseModel):
    key: str = "k"
    name: str = "tea"


class After(Before):
    price: int


def library(model):
    registry = Registry()

    class Shelf(Schema):
        books = Collection(model)

    @registry.define("library", state=Shelf)
    async def handler(ctx):
        ctx.state.books.insert(model())
        (await ctx.mkdb(f"shelf {ctx.wake.payload}", Shelf)).books.insert(model())

    return registry


async def checked(registry, location):
    async with Runtime(registry, location, work=False) as runtime:
        before = await runtime.node.store.archive.last_txid()
        report = await runtime.check(code=True)
        assert await runtime.node.store.archive.last_txid() == before
        return report


async def test_refused_rows_of_entities_and_dbs_are_listed(location):
    async with Runtime(library(Before), location) as runtime:
        await runtime.call("/library/a", 1)
        assert (await runtime.check(code=True)).ok
        with pytest.raises(InvalidValue, match="rebuild"):
            await runtime.check(code=True, rebuild=True)
    problems = (await checked(library(After), location)).problems
    assert [(each.stream, each.kind) for each in problems] == [("/library/a", "row"), ("db:shelf 1", "row")]
    assert all("price" in each.text and "'k'" in each.text for each in problems)


async def test_refused_flow_state_is_listed(location):
    class Text(BaseModel):
        value: str = ""

    class Number(BaseModel):
        value: int = 0

    async def write(input, ctx):
        await ctx.session.patch_state(value="one")
        await ctx.user.patch_state(value="one")

    def app(model):
        registry, flow = Registry(), Flow("app", {"go": write}, session=Scope(model), user=Scope(model))
        registry.add(flow)
        return registry, flow

    registry, flow = app(Text)
    async with Runtime(registry, location) as runtime:
        await flow.session(runtime, "s", user_id="ada").run("go")
    assert (await checked(registry, location)).ok
    problems = (await checked(app(Number)[0], location)).problems
    assert [each.stream for each in problems] == ["/app/s", "db:flows:user:ada"]


async def test_wakes_that_would_not_resume_and_types_with_no_handler_are_listed(location):
    shop = Shop()
    async with Runtime(shop.app("pay", "?"), location) as runtime:
        for id in "abc":
            await runtime.send(f"/order/{id}")
        await runtime.idle()
        await runtime.kill("/order/c")
        await runtime.idle()
    assert (report := await checked(shop.app("pay", "?", "ship"), location)).ok
    assert report.wakes == 2
    first, second = (await checked(shop.app("audit", "pay", "?"), location)).problems
    assert (first.stream, second.stream, first.kind) == ("/order/a", "/order/b", "wake")
    assert "step 'audit'" in first.text
    assert "test_holding.py:" in first.text
    (missing,) = (await checked(Registry(), location)).problems
    assert (missing.kind, "'order'" in missing.text, "1 more" in missing.text) == ("type", True, True)
    assert len(shop.calls) == 3


async def test_it_counts_the_wakes_that_need_a_patchs_old_branch(location):
    shop, patched = Shop(), Registry()

    @patched.define("order")
    async def order(ctx):
        if ctx.patched("audit"):
            await shop.step(ctx, "audit")
        await ctx.question("Ship it?")

    async with Runtime(shop.app("?"), location) as runtime:
        await runtime.send("/order/old")
        await runtime.idle()
    async with Runtime(patched, location) as runtime:
        await runtime.send("/order/new")
        await runtime.idle()
        assert (await runtime.check(code=True)).unpatched == {"audit": 1}
        await runtime.cancel("/order/old")
        await runtime.idle()
        assert (await runtime.check(code=True)).unpatched == {"audit": 0}


async def test_a_divergence_names_an_agents_approval_and_the_line_that_runs_the_agent(location):
    def desk(needs_approval):
        registry, agent = Registry(), Agent(ScriptedModel(ToolCall("refund", {}), "Refunded."))
        agent.tool_plain(name="refund", requires_approval=needs_approval)(lambda: "paid")

        @registry.define("desk")
        async def handler(ctx):
            return (await run_agent(ctx, agent, "The tea was cold.")).output

        return registry

    async with Runtime(desk(True), location) as runtime:
        await runtime.send("/desk/a")
        await runtime.idle()
    (problem,) = (await checked(desk(False), location)).problems
    assert "had gone on to wait for approval of 'refund'" in problem.text
    assert "would call the tool 'refund' (test_code_check.py:" in problem.text
