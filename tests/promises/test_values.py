"""Promise 9: values come back as they went in, or are refused at the call that writes them."""

import enum
import io
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import pytest
from pydantic import BaseModel

from entityrt import Collection, InvalidArgs, InvalidValue, LimitExceeded, RunFailed, Schema, StepFailed, db
from tests.parts import ONCE


class Colour(enum.Enum):
    RED = "red"


class Everything(BaseModel):
    key: str
    when: datetime = datetime(2030, 1, 2, 3, 4, 5, 678, UTC)
    day: date = date(2030, 1, 2)
    span: timedelta = timedelta(days=1, microseconds=1)
    id: UUID = UUID(int=7)
    price: Decimal = Decimal("0.10")
    colour: Colour = Colour.RED
    tags: set[str] = {"a", "b"}
    raw: bytes = bytes(range(256))
    huge: int = 10**400
    text: str = "nul \0 and \U0001f600"
    ratio: float = 0.1
    loose: Any = None


class Values(Schema):
    typed = Collection(Everything)
    untyped = Collection()


def nested(levels):
    return [nested(levels - 1)] if levels > 1 else []


async def test_a_row_reads_the_same_before_its_commit_and_after_a_restart(registry, start):
    row, seen = Everything(key="k\0/%", loose=(1, {2: date(2030, 1, 2)})), []

    @registry.define("a", state=Values)
    async def handler(ctx):
        ctx.state.typed.insert(row)
        seen.append(ctx.state.typed.get(row.key))
        return ctx.wake.payload

    async with start() as runtime:
        assert await runtime.call("/a/nul\0", {"n": 10**400, "text": "\0"}) == {"n": 10**400, "text": "\0"}
    async with start() as runtime:
        seen.append((await runtime.read("/a/nul\0")).typed.get(row.key))
    assert seen == [row.model_copy(update={"loose": [1, {"2": "2030-01-02"}]})] * 2


BAD = {
    "NaN": float("nan"),
    "inf": float("inf"),
    "lone surrogate": "\ud800",
    "file": io.StringIO("line"),
    "tuple as a key": {(1, 2): 3},
    "8 MiB": "x" * (8 * 2**20),
    "64 levels": nested(65),
}


async def test_what_json_cannot_hold_is_refused_at_the_call_naming_the_field(registry, start):
    @registry.define("a", state=Values, retry=ONCE)
    async def handler(ctx):
        for cause, value in BAD.items():
            for write in (ctx.state.typed.insert, ctx.state.untyped.insert, lambda row: ctx.send("/a/2", row)):
                with pytest.raises(InvalidValue, match=cause) as raised:
                    write({"key": "k", "loose": value})
                assert "loose" in str(raised.value)
        return len(ctx.state.typed) + len(ctx.state.untyped)

    async with start() as runtime:
        assert await runtime.call("/a/1", None) == 0
        for cause, value in BAD.items():
            with pytest.raises(InvalidValue, match=cause):
                await runtime.send("/a/1", {"loose": value})


async def test_a_model_with_too_long_an_integer_is_refused_naming_the_field(registry, start):
    @registry.define("a", state=Values, retry=ONCE)
    async def handler(ctx):
        for write in (ctx.state.typed.insert, lambda row: ctx.send("/a/2", row)):
            with pytest.raises(InvalidValue, match="digits or more in field 'huge'"):
                write(Everything(key="k", huge=10**4300))
        ctx.state.typed.insert(Everything(key="k", huge=10**4299 - 1, text="7" * 9000))

    async with start() as runtime:
        await runtime.call("/a/1")


class Tree(BaseModel):
    key: str = "k"
    branches: list["Tree"] = []


@pytest.mark.parametrize("levels", [66, 220])
async def test_a_model_is_refused_however_far_it_passes_the_limit_on_nesting(registry, start, levels):
    class Forest(Schema):
        trees = Collection(Tree)

    @registry.define("a", state=Forest, retry=ONCE)
    async def handler(ctx):
        tree = Tree()
        for _ in range(levels // 2):
            tree = Tree(branches=[tree])
        with pytest.raises(LimitExceeded, match="64 levels deep in field 'branches"):
            ctx.state.trees.insert(tree)

    async with start() as runtime:
        await runtime.call("/a/1")


async def test_a_response_that_json_cannot_hold_fails_the_run(registry, start):
    @registry.define("a", retry=ONCE)
    async def handler(ctx):
        return {"score": float("nan")}

    async with start() as runtime:
        with pytest.raises(RunFailed, match="NaN in field 'score'"):
            await runtime.call("/a/1", None)


async def test_values_at_the_limits_are_stored(registry, start):
    longest = "é" * 1024

    @registry.define("a", state=Values, retry=ONCE)
    async def handler(ctx):
        (await ctx.mkdb(longest, Values)).untyped.insert({"key": longest, "loose": nested(63)})
        with pytest.raises(LimitExceeded, match="1,024"):
            ctx.state.untyped.insert({"key": longest + "x"})
        return await ctx.step("echo", lambda: ctx.wake.payload)

    async with start() as runtime:
        assert await runtime.call(f"/a/{longest}", nested(64)) == nested(64)
        assert (await runtime.read(db(longest, Values))).untyped.get(longest)["loose"] == nested(63)


async def test_children_go_thirty_two_levels_deep_and_no_further(registry, start):
    @registry.define("a", retry=ONCE)
    async def handler(ctx):
        try:
            await ctx.spawn("a", "x" * 200, wake="run_finished")
        except LimitExceeded:
            return 0
        return None if ctx.pending else ctx.wake.response + 1

    async with start() as runtime:
        assert await runtime.call("/a/top", None) == 32


async def test_a_set_is_stored_in_one_order_whatever_its_hashes(registry, start):
    letters = list("abcdefghijklmnop")

    @registry.define("a", state=Values)
    async def handler(ctx):
        ctx.state.typed.insert(Everything(key="k", tags=set(letters), loose=set(letters)))

    async with start() as runtime:
        await runtime.call("/a/1", None)
        (row,) = [event.value async for event in runtime.events("/a/1") if event.type == "state:typed"]
    assert row["tags"] == row["loose"] == letters


class Ambiguous(BaseModel):
    cargo: bytes | str


async def test_args_and_a_result_that_would_come_back_changed_are_refused_naming_the_field(registry, start):
    @registry.define("a", args=Ambiguous, retry=ONCE)
    async def handler(ctx):
        with pytest.raises(StepFailed, match="cargo: it is written as str and would be read back as bytes"):
            await ctx.step("fetch", lambda: Ambiguous(cargo="text"), returns=Ambiguous)
        with pytest.raises(InvalidArgs, match="cargo"):
            await ctx.spawn("a", "child", Ambiguous(cargo="text"))
        return ctx.args.cargo == b"\xff"

    async with start() as runtime:
        await runtime.spawn("a", "1", Ambiguous(cargo=b"\xff"))
        assert await runtime.call("/a/1")
