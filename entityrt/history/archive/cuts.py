"""An entity's tree and all that it uses, cut at one commit."""

from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from entityrt.entities.model.catalog import CATALOG, PublishedType
from entityrt.entities.model.journal import OWN, Entry
from entityrt.entities.model.records import EntityCreated
from entityrt.entities.model.urls import is_url, type_of
from entityrt.errors import HistoryGone
from entityrt.history.archive.caches import header_for
from entityrt.history.families import urls_below
from entityrt.history.past import view_at
from entityrt.log.archive import Header, StreamPage
from entityrt.log.commits import Append, Commit
from entityrt.log.store import Store, dump, pages
from entityrt.state.schemas import DB


@dataclass(frozen=True, slots=True)
class Copied:
    """What a fork, an export or an import holds."""

    url: str
    streams: dict[str, int]
    """The offset of each stream's last event."""
    events: int


@dataclass(frozen=True, slots=True)
class Cut:
    """Streams as they stood just after one commit. No event in it was caused by one that is left out."""

    url: str
    heads: dict[str, int]
    events: int
    types: dict[str, PublishedType]

    @property
    def copied(self) -> Copied:
        return Copied(self.url, self.heads, self.events)


async def cut_at(store: Store, url: str, txid: int) -> Cut:
    heads, events = {}, 0
    for stream in await _reach(store, url):
        header, head = await store.archive.header(stream), await store.offset_at(stream, txid)
        if header.base and head <= header.start:
            raise HistoryGone(f"{url} uses {stream}, whose history was pruned beyond that point. Choose a later one.")
        if head > header.origin:
            heads[stream] = head
            events += head - header.start
    published = PublishedType.all(await view_at(store, CATALOG))
    kinds = {type_of(stream) for stream in heads if is_url(stream)}
    return Cut(url, heads, events, {name: type for name, type in published.items() if name in kinds})


async def parts_of(store: Store, cut: Cut) -> AsyncIterator[Header | StreamPage]:
    for stream, head in cut.heads.items():
        offset = 0
        async for part in dump(store, stream, head):
            if isinstance(part, Header):
                offset = part.start
                yield await _header_at(store, part, head)
            elif part.events[-1].offset == offset + len(part.events):
                offset += len(part.events)
                yield part
            else:
                break
        if offset != head:
            raise HistoryGone(
                f"{stream} has no event at or soon after offset {offset + 1}. "
                "If it was not pruned or deleted just now, run `entityrt check`."
            )


async def publish(store: Store, types: Mapping[str, PublishedType], now: float) -> None:
    """Add the types that the store does not know, so that their state can be read with no application."""
    view = await view_at(store, CATALOG)
    if records := [type.record(name) for name, type in types.items() if not PublishedType.get(view, name)]:
        await store.commit([Commit({CATALOG: Append(records)}, now)])


async def _header_at(store: Store, header: Header, head: int) -> Header:
    """What the stream waited for then, which is not what it waits for now if it has moved on."""
    stream = header.stream
    if not is_url(stream) or (await store.heads([stream]))[stream] == head:
        return header
    view = await view_at(store, stream, head)
    return header_for(stream, view)._replace(base=header.base, origin=header.origin)


async def _reach(store: Store, url: str) -> list[str]:
    """The entity, those under it, all that they ever read, and so on for the entities among those."""
    found, seen = [url], {url}
    for stream in found:
        if is_url(stream):
            news = await _used_by(store, stream) - seen
            found += sorted(news)
            seen |= news
    return found


async def _used_by(store: Store, url: str) -> set[str]:
    used = set(await urls_below(store, url))
    used.update((await store.archive.header(url)).watches)
    async for page in pages(store, url, types=[Entry.TYPE, EntityCreated.TYPE]):
        for event in page:
            if event.type == EntityCreated.TYPE:
                used.update(_dbs_in(event.value))
            elif event.data and '"reads"' in event.data:
                used.update(name for look in Entry.load(event.data).looks for name in look.reads)
    return used - {OWN}


def _dbs_in(args: Any) -> Iterator[str]:
    """An entity that has yet to wake has read nothing, but its args say what it will."""
    if isinstance(args, dict) and args.keys() == {"id", "schema"} and isinstance(args["id"], str):
        yield DB + args["id"]
    elif isinstance(args, dict | list):
        for part in args.values() if isinstance(args, dict) else args:
            yield from _dbs_in(part)
