"""Filtering, sorting and paging a source's rows from outside: in `History`, over HTTP and on the command line."""

import json
from decimal import Decimal
from enum import Enum

import anyio.to_thread
import pytest
from click.testing import CliRunner
from pydantic import BaseModel

from entityrt import Collection, InvalidValue, Registry, RowNotFound, Runtime, Schema
from entityrt.cli import main
from entityrt.server import create_app
from tests.server.wire import client_of


class Colour(Enum):
    RED = "red"
    BLUE = "blue"


class Lot(BaseModel):
    key: str
    price: Decimal
    colour: Colour
    label: str | None = None


class Auction(Schema):
    lots = Collection(Lot, indexes=["price"])
    bids = Collection(type="bid", primary_key="id")


class Typed(Schema):
    lots = Collection(Lot, indexes=["price"])


registry = Registry()


@registry.define("auction", state=Auction)
async def auction(ctx):
    shared = await ctx.mkdb("sale", Typed, exist_ok=True)
    if ctx.wake.payload:
        shared.lots.delete(ctx.wake.payload)
        return
    ctx.state.bids.insert({"id": 1})
    for key, price, colour in zip("1234", ["9.5", "10", "100", "10"], ["red", "blue", "red", "red"], strict=True):
        for rows in (ctx.state, shared):
            rows.lots.insert({"key": key, "price": price, "colour": colour, "label": "a=b, c" if key == "3" else None})


@pytest.fixture
async def sale(tmp_path):
    async with Runtime(registry, tmp_path / "store.db") as runtime:
        await runtime.call("/auction/a")
        yield runtime


@pytest.mark.parametrize(
    ("query", "keys"),
    [
        ({"where": ["price>9.5"], "order_by": "-price"}, "324"),
        ({"where": ["price >= 10", "colour=red"], "limit": 1}, "3"),
        ({"where": ['{"price__lt": 10}']}, "1"),
        ({"where": ["key__in=1,4", "label=null"]}, "14"),
        ({"where": ["key!=2", "label=a=b, c"]}, "3"),
        ({"order_by": "colour,-price", "limit": 2, "after": "3"}, "41"),
    ],
)
async def test_history_and_the_routes_give_the_same_rows(sale, query, keys):
    async with client_of(create_app(sale)) as http:
        for source, path in {"db:sale": "db/sale", "/auction/a": "entity/auction/a"}.items():
            assert (await sale.history.state(source, **query)).keys["lots"] == [*keys]
            assert (await http.get(f"/v1/state/{path}", params=query)).json()["keys"]["lots"] == [*keys]


async def test_pages_at_one_offset_are_not_disturbed_by_a_delete(sale):
    query = {"where": {"price__gte": 10}, "order_by": "price", "limit": 1}
    first = await sale.history.state("db:sale", **query)
    assert (first.totals, first.next) == ({"lots": 3}, {"lots": "2"})
    await sale.call("/auction/a", "2")
    with pytest.raises(RowNotFound, match="as `at`"):
        await sale.history.state("db:sale", after="2", **query)
    rest = await sale.history.state("db:sale", first.offset, after="2", **query | {"limit": 2})
    assert (rest.keys, rest.totals, rest.next) == ({"lots": ["4", "3"]}, {"lots": 3}, {})


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"where": ["prize=1"], "collection": "lots"}, "Did you mean 'price'"),
        ({"where": ["price"]}, "is not a condition"),
        ({"where": ["price__over=1"]}, "unknown operator"),
        ({"where": ["price>cheap"]}, "cannot compare"),
        ({"where": ["key=1", "key=2"]}, "two conditions on 'key'"),
        ({"after": "1"}, "Name the collection"),
    ],
)
async def test_a_bad_query_names_its_cause(sale, query, cause):
    with pytest.raises(InvalidValue, match=cause):
        await sale.history.state("/auction/a", **query)


async def test_the_command_filters_sorts_and_says_how_to_go_on(sale, tmp_path):
    async def state(*words):
        words = ["state", "db:sale", "--store", str(tmp_path / "store.db"), *words]
        return await anyio.to_thread.run_sync(CliRunner().invoke, main, words)

    shown = await state("--where", "colour=red", "--order-by", "-price", "--limit", "2")
    assert "lots (3 matching rows)" in shown.stdout
    assert "1 more" in shown.output
    rest = await state("-w", "colour=red", "--order-by", "-price", "--json", *shown.output.split("add: ")[1].split())
    assert json.loads(rest.stdout)["keys"] == {"lots": ["1"]}
