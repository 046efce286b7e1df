"""From Python 3.14, an unquoted annotation may name a type that is defined later, or only for type checkers."""

# ruff: noqa: F821

import sys
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import pytest
from pydantic import BaseModel

from entityrt import Collection, InvalidDefinition, Schema
from entityrt.agents import ask, tool
from entityrt.flows import Flow, generator, handler, sequencer
from entityrt.testing import ScriptedModel, TestRuntime, ToolCall, run_block

if TYPE_CHECKING:
    from collections.abc import Sequence
    from decimal import Decimal

    from entityrt import Context
    from entityrt.flows import BlockContext

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="Annotations are deferred from Python 3.14.")


class Price(BaseModel):
    cents: int


async def test_a_handler_runs_and_replays(registry):
    @registry.define("job")
    async def job(ctx: Context) -> Sequence[int]:
        return [3]

    async with TestRuntime(registry) as runtime:
        assert await runtime.call("/job/a") == [3]
        assert (await runtime.replay("/job/a")).matches


async def test_steps_keep_their_result_types_across_a_restart(registry, location):
    def plain(amounts: Sequence[int]) -> Price:
        return Price(cents=sum(amounts))

    async def untyped(amounts: Sequence[int]) -> Sequence[int]:
        return list(amounts)

    class Pricer:
        async def __call__(self, amounts: Sequence[int]) -> Later:
            return Later(cents=len(amounts))

    class Later(Price): ...

    @registry.define("job")
    async def job(ctx: Context) -> list[object]:
        results = [await ctx.step("step", partial(body, [1, 2])) for body in (plain, untyped, Pricer())]
        await ctx.wait_for("go")
        return [results[0].cents, results[1], results[2].cents]

    async with TestRuntime(registry, location) as runtime:
        run = await runtime.send("/job/a")
        await runtime.idle()
    async with TestRuntime(registry, location) as runtime:
        await runtime.answer("/job/a", "go")
        assert await runtime.response("/job/a", run) == [3, [1, 2], 2]


async def test_a_schema_and_its_rows(registry):
    class Item(BaseModel):
        key: str
        price: Price
        parts: list[Item] = []

    class Shop(Schema):
        rate: ClassVar[Decimal] = 1
        items: Sequence[Item] = Collection(Item)

    @registry.define("shop", state=Shop, args=Price)
    async def shop(ctx: Context[Shop, Price]) -> None:
        ctx.state.items.upsert(Item(key="kit", price=ctx.args, parts=[Item(key="nut", price=Price(cents=1))]))

    async with TestRuntime(registry) as runtime:
        await runtime.call(await runtime.spawn("shop", "a", {"cents": 5}))
        kit = (await runtime.read("/shop/a")).items.get("kit")
        assert (kit.price, kit.parts[0].key) == (Price(cents=5), "nut")


async def test_a_tool_of_an_agent_and_of_a_worker(registry):
    @tool(registry)
    def price(item: str) -> Price:
        """Look up a price."""
        return Price(cents=len(item))

    @registry.define("clerk")
    async def clerk(ctx: Context) -> Sequence[str]:
        return await ask(ctx, "How much?", tools=[price])

    for url in ("/clerk/a", "/worker/a"):
        model = ScriptedModel(ToolCall("price", {"item": "pencil"}), "Done.")
        async with TestRuntime(registry, model=model) as runtime:
            await runtime.spawn("worker", "a", {"system_prompt": "Help.", "tools": ["price"]})
            assert await runtime.call(url, "How much?") == "Done."
        assert model.requests[-1][-1].parts[0].model_response_str() == '{"cents":6}'


async def test_blocks_validate_their_input_and_take_a_context(registry):
    @handler
    async def double(price: Price, ctx: BlockContext) -> Price:
        return Price(cents=price.cents * 2)

    def cents(price: Price, ctx: BlockContext) -> list[int]:
        return [price.cents]

    registry.add(flow := Flow("shop", actions={"double": sequencer("twice").step(double).step(double).map(cents)}))
    async with TestRuntime(registry) as runtime:
        assert await flow.session(runtime, "a").run("double", {"cents": 2}) == [8]


async def test_a_generators_prompt_and_tool():
    class Query(BaseModel):
        item: str

    @handler
    async def price(query: Query, ctx: BlockContext) -> Price:
        """Look up a price."""
        return Price(cents=len(query.item))

    def prompt(message: str, ctx: BlockContext) -> str:
        return f"Answer {message}"

    model = ScriptedModel(ToolCall("price", {"item": "pencil"}), "Done.")
    assert (await run_block(generator("reply", prompt=prompt, tools=[price]), "this", model=model)).output == "Done."
    assert model.requests[-1][-1].parts[0].model_response_str() == '{"cents":6}'


async def test_a_block_whose_input_type_is_not_defined_says_which_name_is_missing():
    async def pay(amount: Decimal, ctx: BlockContext) -> None: ...

    with pytest.raises(InvalidDefinition, match="Decimal"):
        await run_block(handler(pay), 1)
