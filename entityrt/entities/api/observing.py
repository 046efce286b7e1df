"""Creating and opening dbs, and subscribing to changes."""

from typing import Any

from msgspec.structs import replace
from pydantic_core import from_json

from entityrt.clock import seconds
from entityrt.entities.api.own_rows import OwnRow
from entityrt.entities.model.options import OnChange
from entityrt.entities.model.records import ONLY, ChangeFilter, DbCreated, Subscription
from entityrt.entities.model.sources import Db, Stream
from entityrt.entities.wake.scopes import Scope
from entityrt.errors import DbExists, InvalidValue, UnknownCollection
from entityrt.state.schemas import Collection, Schema, describe, tables_of
from entityrt.state.transactions import RowId, Write


async def mkdb(scope: Scope, source: Db[Any], exist_ok: bool, owned: bool) -> None:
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

    born = DbCreated(from_json(describe(source.schema)), scope.wake.url if owned else None)
    scope.transaction.write(Write(RowId(source.stream, DbCreated.TYPE, ONLY), "insert", born.dump()), check)


class Messages(Schema):
    """What a `Stream` looks like to a subscription."""

    messages = Collection(type=Stream.MESSAGE)


def subscribe(scope: Scope, stream: str, schema: type[Schema], on: OnChange) -> None:
    if not isinstance(on, OnChange):
        raise InvalidValue(f"`wake` must be an `OnChange(...)` here, not {on!r}.")
    tables = tables_of(schema)
    if unknown := set(on.collections or ()) - tables.keys():
        raise UnknownCollection(f"{stream} has no collection {min(unknown)!r} to watch. It has: {', '.join(tables)}.")
    names = {table.type: name for name, table in tables.items() if on.collections is None or name in on.collections}
    only_named = on.collections is not None or schema is Messages
    interest = ChangeFilter(names, only_named, None if on.ops is None else tuple(sorted(on.ops)))
    timeout = None if on.timeout is None else seconds(on.timeout, "timeout")
    wanted = Subscription(interest, scope.offsets[stream], seconds(on.debounce or 0, "debounce"), timeout)

    row = OwnRow(scope, Subscription.TYPE, stream)
    if row.before is not None:
        old = Subscription.load(row.before)
        wanted = replace(wanted, cursor=old.cursor, raised=old.raised)
        if wanted == replace(old, deadline=None):
            return

    def stamp(now: float) -> str:
        return replace(wanted, deadline=None if timeout is None else now + timeout).dump()

    row.set(wanted.dump(), stamp)


def unsubscribe(scope: Scope, stream: str) -> None:
    OwnRow(scope, Subscription.TYPE, stream).remove()
