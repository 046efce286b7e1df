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
    if Child.get(transaction.view(wake.url), url):
        await scope.open(url, anchor=False)
        return url
    born = birth(wake.env.catalog.dump_args(type, args), tags)
    child = Child(wakes_parent)
    scope.open_new(url)
    transaction.write(Write(RowId(wake.url, Child.TYPE, url), "insert", child.dump()))
    transaction.write(Write(RowId(url, EntityCreated.TYPE, ONLY), "post", born.dump()))
    _start_run(scope, url, child, first or InboxItem("spawned", sender=wake.url))
    return url


def _start_run(scope: Scope, url: str, child: Child, mail: InboxItem) -> None:
    # Every such run reports, for `response` to find. Only an awaited one's report wakes the parent.
    wake = scope.wake
    run = _post(scope, url, replace(mail, parent_run=wake.run_id))
    scope.unanswered.setdefault(url, deque()).append(Started(run, mail.kind == "message", child.wakes_parent))
    if child.wakes_parent:
        scope.transaction.write(Write(RowId(wake.url, awaited(wake.run_id), run), "insert", dumps(url)))


def _post(scope: Scope, url: str, value: StoredValue, **options: Any) -> str:
    write = Write(RowId(url, value.TYPE, ""), "post", value.dump(), **options)
    id = scope.mail_id(write)
    scope.transaction.write(replace(write, row=RowId(url, value.TYPE, id)))
    return id
