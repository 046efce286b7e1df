"""What a handler sends. Messages, replies and spawns wait for the next commit, and emitted events are written now."""

import asyncio
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from entityrt.clock import Duration, seconds
from entityrt.entities.model.causes import Message
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.records import (
    ONLY,
    CancelRequest,
    Child,
    EntityCreated,
    InboxItem,
    OpenRun,
    Outcome,
    SpawnTree,
    StoredValue,
    Timer,
    awaited,
    creation_row,
)
from entityrt.entities.model.runs import cancelled_by
from entityrt.entities.model.urls import parent_of, url_for
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.scope import CallScope, ChildRun
from entityrt.errors import InvalidValue
from entityrt.log.events import Record
from entityrt.state.schemas import RESERVED, tables_of
from entityrt.state.transactions import RowId, Write
from entityrt.state.values import check_name, dumps, encode, plain
from entityrt.state.views import View

_SPAWNS_AT_ONCE = 64


def send(scope: CallScope, url: str, payload: object, type: str | None, after: Duration | None) -> None:
    wake = scope.wake
    item = wake.env.catalog.message(url, payload, type, sender=wake.url)
    child = Child.get(scope.transaction.view(wake.url), url) if parent_of(url) == wake.url else None
    if (must_exist := _must_exist(scope, url)) and _is_missing(scope, url):
        raise wake.env.catalog.not_found(url)
    if after is not None:
        delay, timer = seconds(after, "after"), Timer(item)
        _post(
            scope,
            url,
            timer,
            must_exist=must_exist,
            stamp=lambda now: replace(timer, due=now + delay, since=now).dump(),
        )
    elif child:
        _start_run(scope, url, child, item)
    else:
        _post(scope, url, item, must_exist=must_exist)


def _must_exist(scope: CallScope, url: str) -> bool:
    """Whether the commit must check that the receiver exists. Raises `EntityNotFound` if it is known not to."""
    wake = scope.wake
    if f"{wake.url}/".startswith(f"{url}/"):
        return False
    must_exist = wake.env.catalog.must_exist(url)
    if url.startswith(f"{wake.url}/"):
        child = "/".join(url.split("/")[: wake.url.count("/") + 3])
        if scope.transaction.view(wake.url).get(Child.TYPE, child) is None:
            raise wake.env.catalog.not_found(url)
        return must_exist and url != child
    return must_exist


def _is_missing(scope: CallScope, url: str) -> bool:
    """Whether the scope sees that an entity does not exist.

    `send` cannot wait for the store. If the store refuses its message, the handler runs again with the receiver in
    `wake.missing`. That goes into the snapshot as a read, so recovery and replay raise at the same `send`.
    """
    wake, snapshot = scope.wake, scope.snapshot
    if wake.format == 1 or scope.parent:
        return False
    if url in wake.missing and not snapshot.is_recovering:
        wake.missing.discard(url)
        snapshot.see({url: View()})
        snapshot.follow(url)
    return url in snapshot.offsets and not snapshot.transaction_for(url).views[url].exists


async def start_call(scope: CallScope, url: str, payload: object, type: str | None) -> str:
    """Send a message whose run reports back to this entity, and return that run's id."""
    wake = scope.wake
    item = wake.env.catalog.message(url, payload, type, sender=wake.url, parent_run=wake.run_id, caller=wake.url)
    if must_exist := _must_exist(scope, url):
        await scope.open(url, observe=False)
        if not scope.transaction.views[url].exists:
            raise wake.env.catalog.not_found(url)
    return _post(scope, url, item, must_exist=must_exist)


def reply(scope: CallScope, to: Message, value: object) -> None:
    wake = scope.wake
    if not isinstance(to, Message) or to.id is None:
        raise InvalidValue(f"`reply` takes a message that `ctx.receive` returned, not {to!r:.200}.")
    if to.id == wake.id:
        raise InvalidValue("`reply` is for a message from `ctx.receive`. To answer `ctx.wake`, return the value.")
    outcome = Outcome("completed", plain(value, f"The reply of {wake.url}"))
    scope.transaction.write(Write(RowId(wake.url, Outcome.TYPE, to.id), "post", outcome.dump()))


def cancel_runs(scope: CallScope, child: str) -> None:
    _post(scope, child, CancelRequest("cancel", "", cancelled_by(scope.url), sender=scope.url))


def refuse(scope: CallScope, id: str, error: Exception) -> None:
    """Fail the run of a received message, and not the run that received it."""
    outcome = Outcome("failed", error=Failure(type(error).__name__, str(error)))
    scope.transaction.write(Write(RowId(scope.url, Outcome.TYPE, id), "post", outcome.dump()))


async def spawn(
    scope: CallScope,
    type: str,
    id: str,
    args: object,
    initial_message: object,
    wakes_parent: bool,
    tags: Mapping[str, str] | Iterable[str] | None,
) -> str:
    wake, transaction = scope.wake, scope.transaction
    wake.env.catalog.require(type)
    scope.spawned += 1
    if scope.spawned % _SPAWNS_AT_ONCE == 0:
        await asyncio.sleep(0)  # A loop of spawns would otherwise never let the event loop run anything else.
    url = url_for(type, id, wake.url)
    first = InboxItem("spawned", sender=wake.url)
    if initial_message is not None:
        first = wake.env.catalog.message(url, initial_message, None, sender=wake.url)
    row, stored = RowId(wake.url, Child.TYPE, url), transaction.view(wake.url).get(Child.TYPE, url)
    respawns = _respawns(scope, url)
    child = Child(wakes_parent, respawns.retry if respawns and respawns.was_spawned else None)
    if stored is None:
        created = creation_row(wake.env.catalog.dump_args(type, args), tags)
        scope.snapshot.open_new(url)
        transaction.write(Write(row, "insert", child.dump()))
        transaction.write(Write(RowId(url, EntityCreated.TYPE, ONLY), "post", created.dump()))
    else:
        await scope.open(url, observe=False)
        # Only a retry starts an existing child again. Read its row anew, since another task may just have done so.
        stored = transaction.view(wake.url).get(Child.TYPE, url)
        if stored is None or child.respawned_by in (None, Child.load(stored).respawned_by):
            return url
        transaction.write(Write(row, "update", child.dump(), stored))
    _start_run(scope, url, child, first)
    return url


def _start_run(scope: CallScope, url: str, child: Child, item: InboxItem) -> None:
    # Every such run reports, for `response` to find. Only an awaited one's report wakes the parent.
    wake = scope.wake
    run = _post(scope, url, replace(item, parent_run=wake.run_id, respawns=_respawns(scope, url)))
    scope.child_runs.setdefault(url, deque()).append(ChildRun(run, item.kind == "message", child.wakes_parent))
    if child.wakes_parent:
        scope.transaction.write(Write(RowId(wake.url, awaited(wake.run_id), run), "insert", dumps(url)))


def _respawns(scope: CallScope, url: str) -> SpawnTree | None:
    """In a retry, or a child run below one: the part of the failed run's `SpawnTree` that is under this child."""
    wake = scope.wake
    run = OpenRun.get(scope.transaction.view(wake.url), wake.run_id) if wake.item.kind == "child" else wake.item
    tree = run.respawns if run else None
    return replace(tree.children[url], retry=tree.retry) if tree and url in tree.children else None


def _post(scope: CallScope, url: str, value: StoredValue, **options: Any) -> str:
    write = Write(RowId(url, value.TYPE, ""), "post", value.dump(), **options)
    id = scope.snapshot.post_id(write)
    scope.transaction.write(replace(write, row=RowId(url, value.TYPE, id)))
    return id


def emit(scope: CallScope, type: str, value: object) -> None:
    wake = scope.wake
    check_name(type, "An emitted event's type")
    if not type or type.startswith(RESERVED) or any(t.type == type for t in tables_of(wake.type.state).values()):
        raise InvalidValue(
            f"{wake.url} cannot emit the type {type!r}: readers would take it for a row. Choose one that is "
            f"no collection's event type and does not start with {RESERVED!r}."
        )
    data = encode(value, f"The emitted {type!r}")
    wake.on_loop(lambda: _append(scope, type, data))


def _append(scope: CallScope, type: str, data: str) -> None:
    wake, number = scope.wake, scope.emitted
    scope.emitted += 1
    if scope.closed or scope.tasks.is_orphaned or scope.snapshot.is_recovering:
        return
    if not scope.has_emitted:
        # Record the attempt's number, so that the attempt after a crash gets a higher one.
        scope.has_emitted = True
        wake.propose(Proposal(Entry("emit", scope.path, attempt=scope.snapshot.attempt, **wake.first_fields())))
    record = Record(type, f"{scope.path}:{scope.snapshot.attempt}:{number}", "emit", data)
    wake.host.append(lambda _: [record])
