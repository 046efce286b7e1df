"""`OnChange(where=...)` wakes an observer only for rows that match before or after a change."""

from datetime import UTC, datetime
from decimal import Decimal
from random import Random

import pytest
from pydantic import BaseModel
from structlog.testing import capture_logs

from entityrt import Changed, Collection, Message, OnChange, Registry, Retry, RunFailed, Runtime, Schema, db, entity
from entityrt.testing import VirtualClock


class Job(BaseModel):
    key: str
    status: str = "open"
    price: Decimal = Decimal(0)
    due: datetime | None = None


class Note(BaseModel):
    key: str


class Jobs(Schema):
    jobs = Collection(Job)
    notes = Collection(Note)


class Heard(Schema):
    wakes = Collection()


def application(schema=Jobs, source=None, types=("writer", "lead"), **options):
    """`/writer/a` writes `[key, fields or None]` pairs to a db and to its own state. `/lead/a` notes what it hears."""
    registry = Registry()

    async def writer(ctx):
        for rows in (await ctx.mkdb("jobs", schema, exist_ok=True), ctx.state):
            rows.notes.upsert({"key": "n"})
            for key, fields in ctx.wake.payload:
                if fields is not None:
                    rows.jobs.upsert({"key": key, **fields})
                elif key in rows.jobs:
                    rows.jobs.delete(key)

    async def lead(ctx):
        match ctx.wake:
            case Message():
                on_change = OnChange(**{"where": {"status": "failed"}, **options})
                await ctx.observe(source or db("jobs", schema), wake=on_change)
            case Changed(_, changes):
                heard = [f"{change.operation} {change.key}" for change in changes]
                ctx.state.wakes.insert({"key": len(ctx.state.wakes), "heard": heard})

    for name, handler, state in (("writer", writer, schema), ("lead", lead, Heard)):
        if name in types:
            registry.define(name, state=state, retry=Retry(attempts=1))(handler)
    return registry


async def write(runtime, *changes):
    await runtime.call("/writer/a", changes)
    await runtime.idle()


async def subscribe(runtime, *changes):
    await write(runtime, *changes)
    await runtime.call("/lead/a")


async def heard(runtime):
    return [wake["heard"] for wake in (await runtime.read(entity("/lead/a", Heard))).wakes]


FAILED, OPEN = {"status": "failed"}, {}


@pytest.mark.parametrize("source", [None, "db:jobs", "/writer/a"])
async def test_a_row_counts_as_it_enters_changes_within_and_leaves_the_filter(source):
    async with Runtime(application(source=source), ":memory:") as runtime:
        await subscribe(runtime, ("old", FAILED), ("a", OPEN))
        await write(runtime, ("b", OPEN), ("a", {"status": "done"}), ("b", None))
        await write(runtime, ("a", FAILED), ("c", OPEN), ("a", {**FAILED, "price": 1}))
        await write(runtime, ("a", OPEN), ("a", {"status": "done"}), ("old", None), ("d", FAILED))
        assert await heard(runtime) == [["update a", "update a"], ["update a", "delete old", "insert d"]]
        assert (await runtime.replay("/lead/a")).matches


async def test_why_names_the_matching_change_and_not_a_later_one():
    clock = VirtualClock()
    async with Runtime(application(debounce=5), ":memory:", clock=clock) as runtime:
        await subscribe(runtime)
        await write(runtime, ("a", FAILED))
        clock.advance(4)
        await write(runtime, ("b", OPEN))  # It does not postpone the wake either.
        clock.advance(1.5)
        await runtime.idle()
        assert await heard(runtime) == [["insert a"]]
        (cause,) = (await runtime.history.why("/lead/a", "wakes", "0")).writes
        assert cause.chain[-1].trigger.payload == [["a", FAILED]]


async def test_it_agrees_with_plain_python_across_restarts_and_writes_on_another_node(location):
    random, rows, expected = Random(0), {}, []
    async with Runtime(application(), location) as runtime:
        await subscribe(runtime)
    for _ in range(3):
        changes = [(random.choice("abc"), random.choice([FAILED, OPEN, OPEN, None])) for _ in range(12)]
        async with Runtime(application(types=["writer"]), location) as writer:
            await writer.call("/writer/a", changes[:6])
            async with Runtime(application(types=["lead"]), location) as lead:
                await writer.call("/writer/a", changes[6:])
                await lead.idle()
                found = await heard(lead)
        for key, new in changes:
            old, rows[key] = rows.get(key), new
            if FAILED in (old, new):
                expected.append(f"{'insert' if old is None else 'delete' if new is None else 'update'} {key}")
        assert [change for wake in found for change in wake] == expected


async def test_operands_keep_their_types_across_a_restart(tmp_path):
    where = {"price__gt": Decimal(9), "due__lt": datetime(2030, 1, 1, tzinfo=UTC)}
    async with Runtime(application(where=where), tmp_path / "db") as runtime:
        await subscribe(runtime)
    async with Runtime(application(where=where), tmp_path / "db") as runtime:
        await write(runtime, ("a", {"price": 10, "due": "2030-01-01T01:00:00+02:00"}), ("b", {"price": "8.5"}))
        assert await heard(runtime) == [["insert a"]]


class Upgraded(Schema):
    jobs = Collection(Job, version=2, upgrade=lambda row, _: row | {"status": row["status"].replace("bad", "failed")})
    notes = Collection(Note)


async def test_rows_of_an_older_version_are_upgraded_and_those_of_a_newer_are_judged_as_stored(tmp_path):
    async with Runtime(application(), tmp_path / "db") as runtime:
        await subscribe(runtime, ("a", {"status": "bad"}), ("b", OPEN))
    async with Runtime(application(Upgraded), tmp_path / "db") as runtime:
        await write(runtime, ("c", OPEN), ("d", FAILED))
        await runtime.call("/lead/a")
        await write(runtime, ("a", None), ("b", None))
        assert await heard(runtime) == [["insert d"], ["delete a"]]


async def test_a_db_that_is_deleted_and_made_again_is_followed():
    async with Runtime(application(), ":memory:") as runtime:
        await subscribe(runtime, ("a", FAILED))
        await runtime.delete("db:jobs")
        await write(runtime, ("a", OPEN), ("b", FAILED))
        await write(runtime, ("a", None), ("b", None))
        assert await heard(runtime) == [["insert b"], ["delete b"]]


async def test_a_row_that_cannot_be_judged_counts_and_is_logged():
    with capture_logs() as lines:
        async with Runtime(application(where={"status__gt": 3}), ":memory:") as runtime:
            await subscribe(runtime)
            await write(runtime, ("a", OPEN), ("b", OPEN))
            assert await heard(runtime) == [["insert a", "insert b"]]
    assert ["status__gt" in line["error"] for line in lines] == [True]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": {"staus": 1}}, "Did you mean 'status'"),
        ({"where": {"status__like": 1}}, "unknown operator 'like'"),
        ({"where": "status"}, "must be a dict"),
        ({"collections": ["jobs", "notes"]}, "'notes' has no field 'status'"),
    ],
)
async def test_a_bad_filter_fails_the_call_that_subscribes(options, cause):
    async with Runtime(application(**options), ":memory:") as runtime:
        with pytest.raises(RunFailed, match=cause):
            await subscribe(runtime)
