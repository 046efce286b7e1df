"""Messages, timers and children, as writes in a scope's buffer."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from entityrt.clock import Duration, seconds
from entityrt.entities.model.records import (
    ONLY,
    Child,
    EntityCreated,
    InboxItem,
    OpenRun,
    SpawnTree,
    StoredValue,
    Timer,
    awaited,
    birth,
    message,
)
from entityrt.entities.model.urls import parent_of, url_for
from entityrt.entities.wake.scopes import Scope, Started
from entityrt.state.transactions import RowId, Write
from entityrt.state.values import dumps


def send(scope: Scope, url: str, payload: object, type: str | None, after: Duration | None) -> None:
    wake = scope.wake
    mail = message(url, payload, type, sender=wake.url)
    child = Child.get(scope.transaction.view(wake.url), url) if parent_of(url) == wake.url else None
    is_known = child is not None or f"{wake.url}/".startswith(f"{url}/")
    must_exist = not is_known and wake.env.catalog.must_exist(url)
    if after is not None:
        delay, timer = seconds(after, "after"), Timer(mail)
        _post(scope, url, timer, must_exist=must_exist, stamp=lambda now: replace(timer, due=now + delay).dump())
    elif child:
        _start_run(scope, url, child, mail)
    else:
        _post(scope, url, mail, must_exist=must_exist)


async def spawn(
    scope: Scope,
    type: str,
    id: str,
    args: object,
    first: InboxItem | None,
    wakes_parent: bool,
    tags: Mapping[str, str] | Iterable[str] | None,
) -> str:
    wake, transaction = scope.wake, scope.transaction
    wake.env.catalog.require(type)
    url = url_for(type, id, wake.url)
    row, stored = RowId(wake.url, Child.TYPE, url), transaction.view(wake.url).get(Child.TYPE, url)
    respawns = _respawns(scope, url)
    child = Child(wakes_parent, respawns.retry if respawns and respawns.was_spawned else None)
    if stored is None:
        born = birth(wake.env.catalog.dump_args(type, args), tags)
        scope.open_new(url)
        transaction.write(Write(row, "insert", child.dump()))
        transaction.write(Write(RowId(url, EntityCreated.TYPE, ONLY), "post", born.dump()))
    else:
        await scope.open(url, anchor=False)
        # Only a retry starts an existing child again. Read its row anew, since another task may just have done so.
        stored = transaction.view(wake.url).get(Child.TYPE, url)
        if stored is None or child.respawned_by in (None, Child.load(stored).respawned_by):
            return url
        transaction.write(Write(row, "update", child.dump(), stored))
    _start_run(scope, url, child, first or InboxItem("spawned", sender=wake.url))
    return url


def _start_run(scope: Scope, url: str, child: Child, mail: InboxItem) -> None:
    # Every such run reports, for `response` to find. Only an awaited one's report wakes the parent.
    wake = scope.wake
    run = _post(scope, url, replace(mail, parent_run=wake.run_id, respawns=_respawns(scope, url)))
    scope.unanswered.setdefault(url, deque()).append(Started(run, mail.kind == "message", child.wakes_parent))
    if child.wakes_parent:
        scope.transaction.write(Write(RowId(wake.url, awaited(wake.run_id), run), "insert", dumps(url)))


def _respawns(scope: Scope, url: str) -> SpawnTree | None:
    """A child's part of what the failed run spawned, if this run retries one or works for a run that does."""
    wake = scope.wake
    run = OpenRun.get(scope.transaction.view(wake.url), wake.run_id) if wake.mail.kind == "child" else wake.mail
    tree = run.respawns if run else None
    return replace(tree.children[url], retry=tree.retry) if tree and url in tree.children else None


def _post(scope: Scope, url: str, value: StoredValue, **options: Any) -> str:
    write = Write(RowId(url, value.TYPE, ""), "post", value.dump(), **options)
    id = scope.mail_id(write)
    scope.transaction.write(replace(write, row=RowId(url, value.TYPE, id)))
    return id
