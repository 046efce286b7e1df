"""Entity URLs: `/type/id`, and for a child, its parent's URL followed by `/type/id`."""

import re
from functools import lru_cache
from urllib.parse import unquote

from entityrt.errors import InvalidUrl, InvalidValue, LimitExceeded
from entityrt.limits import MAX_CHILD_DEPTH
from entityrt.state.values import check_name

_LOOSE_PERCENT = re.compile("%(?![0-9A-Fa-f]{2})")


def url_for(type: str, id: str, parent: str | None = None) -> str:
    if not check_name(id, "An entity's id"):
        raise InvalidValue(f"The id of a {type!r} entity cannot be empty.")
    if parent and parent.count("/") // 2 > MAX_CHILD_DEPTH:
        raise LimitExceeded(f"Child {id!r} would pass the limit of {MAX_CHILD_DEPTH} levels of children.")
    return f"{parent or ''}/{type}/{id.replace('%', '%25').replace('/', '%2F')}"


def canonical(url: object) -> str:
    """Return a URL in the spelling that names its stream. Raises `InvalidUrl`."""
    if not isinstance(url, str):
        raise InvalidUrl(f"An entity's URL is text like '/type/id', not {url!r}.")
    return _canonical(url)


@lru_cache(maxsize=1024)
def _canonical(url: str) -> str:
    root, *parts = url.split("/")
    if root or not parts or len(parts) % 2 or not all(parts):
        raise InvalidUrl(
            f"{url!r} is not an entity URL. Write /type/id, or for a child /type/id/type/id; "
            "a slash inside an id is %2F."
        )
    if _LOOSE_PERCENT.search(url):
        raise InvalidUrl(f"{url!r} is not an entity URL: a percent sign inside an id is written %25.")
    built = ""
    for type, id in zip(parts[::2], parts[1::2], strict=True):
        try:
            built = url_for(check_name(type, "An entity's type"), unquote(id, errors="strict"), built)
        except UnicodeDecodeError as error:
            raise InvalidUrl(f"{url!r} is not an entity URL: its percent escapes are not UTF-8.") from error
    return built


def is_url(stream: str) -> bool:
    return stream.startswith("/")


def type_of(url: str) -> str:
    return url.rsplit("/", 2)[1]


def id_of(url: str) -> str:
    return unquote(url.rpartition("/")[2])


def parent_of(url: str) -> str | None:
    return url.rsplit("/", 2)[0] or None
