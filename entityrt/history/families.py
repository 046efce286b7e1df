"""Families: an entity and all below it."""

from collections.abc import Iterator

from entityrt.entities.model.urls import parent_of
from entityrt.log.store import Store, StreamInfo, all_streams


async def family(store: Store, info: StreamInfo) -> list[StreamInfo]:
    return [info, *[below async for below in all_streams(store, f"{info.name}/")]]


async def urls_below(store: Store, url: str) -> list[str]:
    return [below.name async for below in all_streams(store, f"{url}/")]


def is_in_family(stream: str, url: str) -> bool:
    """Whether a stream is that entity's, or of one below it."""
    return stream == url or stream.startswith(f"{url}/")


def lineage(url: str | None) -> Iterator[str]:
    """An entity, its parent, and so on up."""
    while url:
        yield url
        url = parent_of(url)
