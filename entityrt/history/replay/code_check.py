"""Checks an application's code against what a store holds, before that code is deployed. Nothing is written.

Each stream is loaded as it stands now, so the cost follows live state and not history. Its rows are read with today's
models, and its unfinished wake, if it has one, is run dry.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, Literal

import anyio

from entityrt.clock import SystemClock
from entityrt.entities.model import runs
from entityrt.entities.model.catalog import schema_for
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.records import ONLY, ActiveWake, DbCreated, EntityCreated, InboxItem, Timer
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.resuming import journal_events
from entityrt.entities.model.sources import db
from entityrt.entities.model.urls import is_url, type_of
from entityrt.entities.wake.host import Environment
from entityrt.errors import HistoryGone, InvalidRow, InvalidValue, SchemaMismatch
from entityrt.history.archive.checks import CheckProgress, CheckReport, Problem
from entityrt.history.reader import LogReader, view_at
from entityrt.history.replay.db_schemas import DbSchemas
from entityrt.history.replay.dry_run import DryRunWake
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Journaled, Trace
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.state.schemas import DB, refused_rows
from entityrt.state.views import View

RowCheck = Callable[[str, View], Iterator[tuple[str, str, InvalidRow]]]
"""Like `refused_rows`, for values that no Schema describes. A flow adds one to `Registry.extensions["row_checks"]`."""

_FLOWS = "flows:"
"""How the ids of the dbs of flows begin. Their rows have no models, so only a `RowCheck` can judge them."""
_LOADS_AT_ONCE = 16
_STREAMS_AT_ONCE = 256
"""The dry run of a wake that diverges among several tasks waits for two seconds, so many run side by side."""


@dataclass(frozen=True, slots=True)
class CodeProblem(Problem):
    """Something in the store that today's code could not go on with."""

    kind: Literal["row", "wake", "type"] = "row"


@dataclass(frozen=True, slots=True)
class CodeReport(CheckReport):
    """What a check of the code found. It reads no history, so `events` and `snapshots` are 0."""

    wakes: int = 0
    """The unfinished wakes that were run dry."""
    unpatched: dict[str, int] = field(default_factory=dict)
    """For each name of a `ctx.patched` that those wakes came to, how many of them still need the old branch."""
    unchecked_dbs: int = 0
    """The dbs for which no handler names a Schema."""


class CodeCheck:
    def __init__(self, store: Store, schemas: Schemas, settings: Mapping[str, Any]) -> None:
        self._store = store
        self._env = Environment(schemas.catalog, SystemClock(), Random(), settings)
        self._db_schemas = DbSchemas(schemas.catalog.local.values())
        self._row_checks: list[RowCheck] = schemas.catalog.registry.extensions.get("row_checks", [])
        self._problems: list[Problem] = []
        self._without_handler: dict[str, tuple[str, int]] = {}
        """By type, the first entity that has work, and how many have."""
        self._unpatched: Counter[str] = Counter()
        self._loading = asyncio.Semaphore(_LOADS_AT_ONCE)
        self._done = self._wakes = self._unchecked_dbs = 0

    async def run(self, progress: CheckProgress | None = None) -> CodeReport:
        total = sum([1 async for _ in self._streams()]) if progress else None
        room = asyncio.Semaphore(_STREAMS_AT_ONCE)

        async def check(info: StreamInfo) -> None:
            await self._check_stream(info)
            room.release()
            self._done += 1
            if progress:
                progress(self._done, total)

        try:
            async with anyio.create_task_group() as tasks:
                async for info in self._streams():
                    await room.acquire()
                    tasks.start_soon(check, info)
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        for name, (url, count) in self._without_handler.items():
            who = f"{url} has" if count == 1 else f"{url} and {count - 1:,} more have"
            text = f"The application has no handler for the type {name!r}, but {who} work to do."
            self._problems.append(CodeProblem(url, None, text, kind="type"))
        problems = sorted(self._problems, key=lambda problem: problem.stream or "")
        unpatched = dict(sorted(self._unpatched.items()))
        return CodeReport(self._done, 0, 0, problems, [], self._wakes, unpatched, self._unchecked_dbs)

    async def _streams(self) -> AsyncIterator[StreamInfo]:
        for prefix in ("/", DB):
            async for info in all_streams(self._store, prefix):
                yield info

    async def _check_stream(self, info: StreamInfo) -> None:
        stream = info.name
        async with self._loading:
            view = await view_at(self._store, stream)
            texts = [*(self._entity_rows if is_url(stream) else self._db_rows)(stream, view)]
            texts += (str(error) for check in self._row_checks for _, _, error in check(stream, view))
            self._problems += (CodeProblem(stream, None, text) for text in texts)
        if not is_url(stream) or runs.is_dead(view, stream):
            return
        name = type_of(stream)
        if type := self._env.catalog.local.get(name):
            if active := ActiveWake.get(view):
                await self._check_wake(type, stream, view, active.wake)
        elif runs.has_work(view):
            first, count = self._without_handler.get(name, (stream, 0))
            self._without_handler[name] = min(first, stream), count + 1

    def _entity_rows(self, url: str, view: View) -> Iterator[str]:
        if (type := self._env.catalog.local.get(type_of(url))) is None:
            return
        yield from (str(error) for _, _, error in refused_rows(type.state, url, view))
        loads = [partial(type.load_args, (EntityCreated.get(view) or EntityCreated()).args, url)] if type.args else []
        if type.messages:
            items = [*InboxItem.all(view).values(), *(timer.mail for timer in Timer.all(view).values())]
            loads += (partial(type.load_payload, it.payload, it.type, url) for it in items if it.kind == "message")
        for load in loads if view.exists else ():
            try:
                load()
            except InvalidValue as error:
                yield str(error)

    def _db_rows(self, stream: str, view: View) -> Iterator[str]:
        id, created = stream.removeprefix(DB), DbCreated.get(view)
        if created is None or id.startswith(_FLOWS):
            return
        if (schema := self._db_schemas.schema_of(id, created)) is None:
            self._unchecked_dbs += 1
            return
        try:
            schema_for(db(id, schema), view)
        except SchemaMismatch as error:
            yield str(error)
        yield from (str(error) for _, _, error in refused_rows(schema, stream, view))

    async def _check_wake(self, type: EntityType, url: str, view: View, id: str) -> None:
        began_at, item = view.inserted_at(ActiveWake.TYPE, ONLY), InboxItem.get(view, id)
        events = await journal_events(self._store, url, id, began_at, view.offset)
        if not events or item is None:
            return  # It has recorded nothing that the code would have to follow.
        trace = Trace(url, id, 0, [Journaled(Entry.load(event.data or ""), event) for event in events])
        wake = DryRunWake(self._env, LogReader(self._store), type, trace, item, view)
        self._wakes += 1
        try:
            failure = await wake.dry_run()
            why = failure and (failure.message if failure.is_divergence else f"Its handler raises {failure}")
        except HistoryGone as gone:
            why = str(gone)
        self._unpatched.update({name: 0 for _, name in wake.journal.patches} | dict.fromkeys(wake.unpatched, 1))
        if why:
            text = f"Run {wake.run_id} of {url} would not resume. {why}"
            self._problems.append(CodeProblem(url, began_at, text, kind="wake"))
