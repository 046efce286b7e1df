"""Placing events for a reader: the wake that wrote each, and the collections that it changed."""

from collections.abc import AsyncIterator
from typing import get_args

from entityrt.entities.model.journal import Entry
from entityrt.history.causes import Causes
from entityrt.history.results import Logged, Moment
from entityrt.history.schemas import Schemas
from entityrt.log.events import Event, Operation
from entityrt.log.store import Store
from entityrt.state.schemas import DB, RESERVED

_ROW_OPS = get_args(Operation)


async def placed(store: Store, schemas: Schemas, events: AsyncIterator[Logged]) -> AsyncIterator[Moment]:
    causes, wake = Causes(store), None
    async for logged in events:
        stream, event = logged.stream, logged.event
        causes.note(stream, event)
        if not (cause := event.cause):
            wake = None
        elif wake is None or (wake.entity, wake.wake) != cause:
            wake = await causes.link(cause, event)
        is_row = event.op in _ROW_OPS and not event.type.startswith(RESERVED)
        collection = await schemas.collection(stream, event.type) if is_row else None
        yield Moment(stream, event, wake, collection, {db: await schemas.names(db) for db in dbs_written(event)})


def dbs_written(event: Event) -> set[str]:
    """If it is a journal entry, the dbs that its commit changed."""
    if event.type != Entry.TYPE or not event.data or f'"{DB}' not in event.data:  # Most need not be parsed.
        return set()
    return {effect.stream for effect in Entry.load(event.data).effects if effect.stream.startswith(DB)}
