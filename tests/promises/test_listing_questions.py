"""Listing the open questions costs the same however many other entities there are."""

import json

import pytest

from entityrt import Runtime
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Record
from entityrt.log.postgres.statements import Sql
from entityrt.log.questions import QUESTION
from tests.desk import registry

OPEN = 50


async def add_entities(runtime, numbers):
    """Add entities that each asked a question once. They are written directly, which is much faster than running."""
    records = [Record(QUESTION, "q", "insert", '{"prompt":"Old?"}'), Record(QUESTION, "q", "delete")]
    parts = {f"/refund/other-{number}": Append(records, kind="refund") for number in numbers}
    await runtime.node.store.commit([Commit(parts, runtime.node.now())])


async def sqlite_instructions(runtime, url, _):
    steps, reader = [], runtime.node.store._reader
    await reader.run(lambda db: db.set_progress_handler(lambda: steps.append(1), 1))
    listed = await runtime.questions(url)
    await reader.run(lambda db: db.set_progress_handler(None, 1))
    return listed, len(steps)


async def postgres_rows(runtime, url, monkeypatch):
    """The rows that all the plans of a listing visit, whether they keep them or not."""
    visited, rows = [], Sql.rows

    def count(plan):
        removed = sum(value for name, value in plan.items() if name.startswith("Rows Removed"))
        return (plan["Actual Rows"] + removed) * plan["Actual Loops"] + sum(map(count, plan.get("Plans", ())))

    async def explained(self, sql, *args):
        if sql.lstrip().startswith(("SELECT", "WITH")) and "pg_" not in sql:
            ((plans,),) = await rows(self, f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}", *args)
            visited.append(count(json.loads(plans)[0]["Plan"]))
        return await rows(self, sql, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Sql, "rows", explained)
        return await runtime.questions(url), sum(visited)


@pytest.mark.slow
async def test_the_work_does_not_grow_with_the_number_of_entities(location, monkeypatch):
    async with Runtime(registry, location) as runtime:
        for number in range(OPEN):
            await runtime.send(f"/refund/{number}", number)
        await runtime.idle()

    work, measure = [], postgres_rows if "://" in location else sqlite_instructions
    async with Runtime(registry, location, work=False) as runtime:
        await runtime.questions()
        for numbers in (range(100), range(100, 5000)):
            await add_entities(runtime, numbers)
            await runtime.idle()
            (whole, of_store), (one, of_tree) = [
                await measure(runtime, url, monkeypatch) for url in (None, "/refund/7")
            ]
            assert (len(whole), len(one)) == (OPEN, 1)
            work.append((of_store, of_tree))
    # A scan would add at least one unit for each of the 4,900 entities. The allowance is for the node's own polling.
    for few, many in zip(*work, strict=True):
        assert 0 < many < few + 500
