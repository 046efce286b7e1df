"""What a handler sets up for later: dbs, subscriptions to changes, and schedules."""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace
from pydantic_core import from_json

from entityrt.clock import seconds
from entityrt.entities.model.options import OnChange
from entityrt.entities.model.records import ONLY, ChangeFilter, DbCreated, Recurrence, Subscription, Timer
from entityrt.entities.model.schedules import first_due
from entityrt.entities.model.sources import Db, Stream
from entityrt.entities.wake.scope import CallScope
from entityrt.errors import DbExists, InvalidValue, UnknownCollection
from entityrt.state.descriptions import name_of
from entityrt.state.queries import RowFilter, where_fields_exist
from entityrt.state.schemas import Collection, Schema, describe, tables_of
from entityrt.state.transactions import RowId, Write
from entityrt.state.values import check_name, plain


class _NamedRow:
    """One of the runtime's rows that a handler sets and removes by name: a schedule or a subscription."""

    def __init__(self, scope: CallScope, type: str, key: str) -> None:
        self._transaction = scope.transaction
        self.id = RowId(scope.url, type, key)
        self.before = scope.transaction.view(scope.url).get(type, key)

    def set(self, data: str, stamp: Callable[[float], str]) -> None:
        self._transaction.write(Write(self.id, "upsert", data, self.before, lambda _: data, stamp))

    def remove(self) -> None:
        if self.before is not None:
            self._transaction.write(Write(self.id, "delete", None, self.before))


async def mkdb(scope: CallScope, source: Db[Any], exist_ok: bool, owned: bool) -> None:
    if source.schema is None:
        raise InvalidValue(f"`mkdb` needs a schema for db {source.id!r}.")
    await scope.open(source.stream)
    exists = scope.transaction.view(source.stream).get(DbCreated.TYPE, ONLY) is not None
    if exists and exist_ok:
        return

    def check() -> None:
        if exists:
            raise DbExists(
                f"Db {source.id!r} exists already. Open it with `ctx.observe(db(...))`, guard `mkdb` with "
                "`ctx.first_wake`, or pass `exist_ok=True`."
            )

    created = DbCreated(from_json(describe(source.schema)), scope.wake.url if owned else None)
    scope.transaction.write(Write(RowId(source.stream, DbCreated.TYPE, ONLY), "insert", created.dump()), check)


class Messages(Schema):
    """What a `Stream` looks like to a subscription."""

    messages = Collection(type=Stream.MESSAGE)


def subscribe(scope: CallScope, stream: str, schema: type[Schema], on: OnChange) -> None:
    if not isinstance(on, OnChange):
        raise InvalidValue(f"`wake` must be an `OnChange(...)` here, not {on!r}.")
    tables = tables_of(schema)
    if unknown := set(on.collections or ()) - tables.keys():
        raise UnknownCollection(f"{stream} has no collection {min(unknown)!r} to watch. It has: {', '.join(tables)}.")
    names = {table.type: name for name, table in tables.items() if on.collections is None or name in on.collections}
    only_named = on.collections is not None or schema is Messages
    interest = ChangeFilter(names, only_named, None if on.ops is None else tuple(sorted(on.ops)))
    if on.where is not None:
        interest = _with_where(interest, schema, on)
    timeout = None if on.timeout is None else seconds(on.timeout, "timeout")
    wanted = Subscription(interest, scope.snapshot.offsets[stream], seconds(on.debounce or 0, "debounce"), timeout)

    row = _NamedRow(scope, Subscription.TYPE, stream)
    if row.before is not None:
        old = Subscription.load(row.before)
        wanted = replace(wanted, cursor=old.cursor, raised=old.raised)
        if wanted == replace(old, deadline=None):
            return

    def stamp(now: float) -> str:
        return replace(wanted, deadline=None if timeout is None else now + timeout).dump()

    row.set(wanted.dump(), stamp)


def _with_where(interest: ChangeFilter, schema: type[Schema], on: OnChange) -> ChangeFilter:
    """Add the filter. Every named collection must have its fields. If none is named, those that do are watched."""
    tables = {name: table for name, table in tables_of(schema).items() if table.type in interest.names}
    if on.collections is None:
        tables = {name: tables[name] for name in where_fields_exist(tables, lambda table: RowFilter(table, on.where))}
    for table in tables.values():
        RowFilter(table, on.where)
    if not on.where:
        return interest
    names = {table.type: name for name, table in tables.items()}
    where = plain(on.where, "The `where` of `OnChange`")
    return replace(interest, names=names, only_named=True, where=where, schema=name_of(schema))


def unsubscribe(scope: CallScope, stream: str) -> None:
    _NamedRow(scope, Subscription.TYPE, stream).remove()


def schedule(scope: CallScope, name: str, payload: object, recurrence: Recurrence) -> None:
    wake = scope.wake
    row = _schedule_row(scope, name)
    item = wake.env.catalog.message(wake.url, payload, name, sender=wake.url, schedule=row.id.key)
    timer = Timer(item, recurrence=recurrence)
    if row.before is not None:
        old = Timer.load(row.before)
        is_spent = old.due is None and old.raised == wake.id
        if (old.mail, old.recurrence) == (timer.mail, recurrence) and not is_spent:
            return

    def stamp(now: float) -> str:
        return replace(timer, due=first_due(recurrence, now), since=now).dump()

    row.set(timer.dump(), stamp)


def unschedule(scope: CallScope, name: str) -> None:
    _schedule_row(scope, name).remove()


def _schedule_row(scope: CallScope, name: str) -> _NamedRow:
    return _NamedRow(scope, Timer.TYPE, Timer.SCHEDULE + check_name(name, "A schedule's name"))
