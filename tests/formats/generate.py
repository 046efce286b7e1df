"""Write the database of a new format: `python -m tests.formats.generate`. One that was released never changes."""

import asyncio
import sqlite3
import tempfile
import traceback
from contextlib import closing, suppress
from pathlib import Path
from random import Random
from unittest.mock import patch

import httpx

from entityrt import RunFailed, Runtime
from entityrt.entities.model.records import Reservation
from entityrt.log.commits import Append, Commit
from entityrt.log.sqlite.migrations import MIGRATIONS
from entityrt.server import create_app
from entityrt.testing import VirtualClock
from tests.formats.application import SHOP, flow, registry
from tests.parts import until


def stored(version):
    return Path(__file__).with_name(f"format-{version}.db")


def start(store, clock, **options):
    settings = {"release": "old", "stand_in_pace": 0}
    return Runtime(registry, store, clock=clock, grace=0, model="stand-in", settings=settings, **options)


def client_of(runtime):
    return httpx.AsyncClient(transport=httpx.ASGITransport(create_app(runtime)), base_url="http://localhost/v1/stream/")


async def answer(runtime, url, value):
    (question,) = await runtime.questions(url)
    await runtime.answer(url, question.id, value, by="operator")


async def finished_work(runtime, clock):
    await runtime.call("/diary/pruned", "before the base")
    await runtime.call("/diary/pruned", "x" * 70_000)
    await runtime.idle()
    clock.advance(10)
    await runtime.prune(1)
    for url in ("/diary/killed", "/diary/reborn", "/diary/paused"):
        await runtime.call(url, "first")
    await runtime.kill("/diary/killed")
    await runtime.delete("/diary/reborn")
    await runtime.call("/diary/reborn", "second", idempotency_key="key")
    await runtime.call("/keeper/k", "teapot")
    with suppress(RunFailed):
        await runtime.call("/fragile/failed", "fatal")
    await flow.session(runtime, "s", user_id="u").run("count", 1)
    await runtime.call(await runtime.spawn("worker", "w", {"system_prompt": "Be brief."}), "Hello")
    async with client_of(runtime) as http:
        producer = {"producer-id": "p", "producer-epoch": "0", "producer-seq": "0"}
        (await http.put("plain", json=[1])).raise_for_status()
        (await http.post("plain", json=2, headers=producer)).raise_for_status()
        (await http.put("fork", headers={"stream-forked-from": "/v1/stream/plain"})).raise_for_status()
        (await http.post("plain", headers={"stream-closed": "true"})).raise_for_status()


async def work_under_way(runtime):
    await runtime.call("/watcher/w")
    await runtime.call("/keeper/k", "kettle")
    await runtime.call("/planner/p")
    await runtime.pause("/diary/paused")
    for url, payload in [("/parent/a", "awaited"), ("/parent/b", "asked"), ("/asker/a", None), ("/asker/b", None)]:
        await runtime.send(url, payload, idempotency_key="key")
    await runtime.idle()
    await runtime.send("/fragile/retrying", "passing", idempotency_key="key")
    await until(runtime, "/fragile/retrying", lambda event: "retry_at" in (event.data or ""))
    await runtime.send("/stepper/s", idempotency_key="key")
    await until(runtime, "/stepper/s", lambda event: event.op == "emit")


async def resume_failed(runtime, url):
    failure, *_ = await runtime.history.failures(url)
    return await runtime.retry(url, failure.run, resume=True)


async def work_of_format_2(runtime):
    await runtime.call("/pricer/p")
    waiting = ["/clerk/open", "/clerk/answered", "/clerk/finished", "/caller/c", "/listener/l", "/patcher/p"]
    for url in [*waiting, "/payer/failed", "/payer/resumed", "/holder/held", "/holder/resumed"]:
        await runtime.send(url, idempotency_key="key")
    await runtime.idle()
    for note in ("one", "two"):
        await runtime.send("/listener/l", note, type="note", idempotency_key=note)
    await answer(runtime, "/clerk/finished", 1)
    # The old release fails again, so these two have a "resume" entry in their journals.
    await resume_failed(runtime, "/payer/failed")
    await runtime.resume("/holder/held")
    await runtime.idle()


async def work_not_begun(runtime):
    for url in ("/diary/queued", "/diary/paused"):
        await runtime.send(url, "queued")
    await runtime.answer("/asker/a", "word", "early")
    await runtime.cancel("/asker/b")
    await runtime.send("/worker/w", "Hello again", idempotency_key="key")
    await flow.session(runtime, "s", user_id="u").start("count", 2)
    await answer(runtime, "/clerk/answered", 2)
    await resume_failed(runtime, "/payer/resumed")
    await runtime.resume("/holder/resumed")


async def a_dead_nodes_reservation(runtime, clock):
    commit = Commit({SHOP.stream: Append([Reservation("wake", 1.0).record("row")])}, clock.now())
    await runtime.engine.services.writer.commit(lambda _: commit)


async def generate(store):
    clock = VirtualClock()
    async with start(store, clock, random=Random(1)) as runtime:
        await finished_work(runtime, clock)
        await work_of_format_2(runtime)
        await work_under_way(runtime)
    async with start(store, clock, random=Random(2), work=False) as runtime:
        await work_not_begun(runtime)
        await a_dead_nodes_reservation(runtime, clock)


def main():
    # A stored traceback would hold this machine's paths.
    without_frames = patch.object(traceback.StackSummary, "format", return_value=[])
    with tempfile.TemporaryDirectory() as folder, without_frames:
        asyncio.run(generate(draft := Path(folder, "draft.db")))
        with closing(sqlite3.connect(draft)) as db:
            db.execute("VACUUM INTO ?", (str(stored(len(MIGRATIONS))),))


if __name__ == "__main__":
    main()
