"""From what a person names to what the store has: the stream of an entity or a db."""

import difflib

from entityrt.entities.model.sources import as_source
from entityrt.entities.model.urls import canonical, is_url
from entityrt.errors import DbNotFound, EntityNotFound, EntityRTError
from entityrt.log.store import Store, StreamInfo

_NEIGHBOURS = 2000
"""How many names on each side of a wrong one are considered as what was meant."""


async def stream_info(store: Store, stream: str) -> StreamInfo | None:
    return next((info for info in await store.streams(stream, limit=1) if info.name == stream), None)


async def find(store: Store, source: object) -> StreamInfo:
    """The stream of an entity or a db that exists. The error suggests near names."""
    stream = as_source(source).stream
    if info := await stream_info(store, stream):
        return info
    raise await not_found(store, stream)


async def find_entity(store: Store, url: str) -> StreamInfo:
    return await find(store, canonical(url))


async def not_found(store: Store, stream: str) -> EntityRTError:
    prefix, _, id = stream.partition(":")
    kind, thing = (EntityNotFound, f"entity {stream}") if is_url(stream) else (DbNotFound, f"{prefix} {id!r}")
    if (await store.heads([stream]))[stream]:
        return kind(f"The {thing} was deleted, and its history with it.")
    if near := await _near(store, stream):
        return kind(f"No {thing}. Did you mean {' or '.join(near)}?")
    return kind(f"No {thing}. `entityrt ps` lists the entities in this store.")


async def _near(store: Store, stream: str) -> list[str]:
    # A store may hold millions of names, so take those that share ever shorter beginnings with this one.
    names: set[str] = set()
    for length in sorted({*range(len(stream), 0, -max(1, len(stream) // 16)), 1}, reverse=True):
        names.update(info.name for info in await store.streams(stream[:length], limit=_NEIGHBOURS))
        if len(names) >= _NEIGHBOURS:
            break
    # A child's URL is often typed without its parent's.
    under = sorted(name for name in names if name.endswith(stream))
    return list(dict.fromkeys([*under, *difflib.get_close_matches(stream, names, n=3)]))[:3]
