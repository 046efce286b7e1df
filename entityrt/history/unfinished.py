"""Finding the run that someone has come back for."""

from entityrt.entities.model.records import InboxItem, OpenRun, Outcome, digest
from entityrt.errors import RunNotFound
from entityrt.history.past import Past, view_at
from entityrt.history.sources import find
from entityrt.log.events import Event
from entityrt.log.store import Store
from entityrt.state.values import dumps
from entityrt.state.views import View


async def unfinished_runs(store: Store, url: str, like: InboxItem | None = None) -> list[str]:
    """An entity's runs that have not ended, oldest first. With `like`, only the oldest that has that message."""
    view = await view_at(store, url)
    begun, queued = OpenRun.all(view), InboxItem.all(view)
    if like is None:
        return [*begun, *(id for id, mail in queued.items() if mail.kind in ("message", "spawned"))]
    message = digest(dumps(like.payload), 16)
    for id, run in begun.items():
        event = await message_of(store, url, view, id) if run.message == message else None
        if event and event.data and _says(InboxItem.load(event.data)) == _says(like):
            return [id]
    return [id for id, mail in queued.items() if _says(mail) == _says(like)][:1]


async def message_of(store: Store, url: str, view: View, run: str) -> Event | None:
    """The event that brought the message of a run that has outlived its first wake."""
    async for event in Past(store).backwards(url, view.inserted_at(OpenRun.TYPE, run), [InboxItem.TYPE]):
        if event.key == run and event.data:
            return event
    return None


async def last_run(store: Store, url: str) -> str:
    """The run that ended last."""
    info = await find(store, url)
    async for event in Past(store).backwards(url, info.head, [Outcome.TYPE]):
        return event.key
    raise RunNotFound(f"{url} has no run to resume. Give it a message.")


def _says(mail: InboxItem) -> tuple[object, ...]:
    return mail.kind, mail.sender, mail.type, dumps(mail.payload)
