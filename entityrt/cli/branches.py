"""The lines that draw entities as a tree."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from entityrt.entities.model.urls import parent_of


class Branch(NamedTuple):
    url: str
    lead: str
    """The lines that lead to it."""
    below: str
    """Those that pass under it, on their way to its children and to later entities."""


def branches(urls: Iterable[str]) -> Iterator[Branch]:
    """Each entity before its children, and otherwise in the order given. One whose parent is absent is a root."""
    children: dict[str, list[str]] = {url: [] for url in urls}
    roots: list[str] = []
    for url in children:
        children.get(parent_of(url) or "", roots).append(url)

    def walk(url: str, lead: str, margin: str) -> Iterator[Branch]:
        yield Branch(url, lead, margin + ("│" if children[url] else " "))
        for child in children[url]:
            is_last = child == children[url][-1]
            yield from walk(child, margin + ("└─ " if is_last else "├─ "), margin + ("   " if is_last else "│  "))

    for root in roots:
        yield from walk(root, "", "")
