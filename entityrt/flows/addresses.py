"""The URLs of sessions and the ids of their dbs. Ids are escaped, so two owners never get the same name."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

from entityrt.entities.model.records import digest
from entityrt.entities.model.urls import id_of, url_for
from entityrt.flows.errors import InvalidRequest
from entityrt.limits import MAX_ID_LENGTH

ANONYMOUS = "anonymous"
"""The owner of a session that was made with no user id."""

_TENANT = "~"
_LONGEST_PART = 200
_ID = re.compile(rf"[^\ud800-\udfff]{{1,{MAX_ID_LENGTH}}}")


@dataclass(frozen=True, slots=True)
class Identity:
    """Whom a request runs for. `id` is the id of the scope: the request's, session's, user's or org's."""

    id: str
    session_id: str
    user_id: str
    org_id: str | None = None
    tenant_id: str | None = None


def session_url(kind: str, id: str, tenant: str | None) -> str:
    """The URL of a session's entity: `/kind/~tenant:id`, or `/kind/id` if there is no tenant.

    An id that itself starts with `~` gets an empty tenant, so that it cannot be mistaken for a tenant's session.
    """
    if tenant is None and not id.startswith(_TENANT):
        return url_for(kind, id)
    key = f"{_TENANT}{_escape(tenant or '')}:{id}"
    if len(key) > MAX_ID_LENGTH:
        raise InvalidRequest(
            f"`session_id` and `tenant_id` make an entity's id of {len(key):,} characters. "
            f"The limit is {MAX_ID_LENGTH:,}: shorten one."
        )
    return url_for(kind, key)


def session_prefix(kind: str, tenant: str | None) -> str:
    """The prefix of the URLs of a tenant's sessions."""
    return f"/{kind}/" if tenant is None else session_url(kind, "", tenant)


def session_at(url: str) -> tuple[str, str | None]:
    """The session id and the tenant that a session's URL stands for."""
    key = id_of(url)
    if not key.startswith(_TENANT):
        return key, None
    tenant, _, id = key.removeprefix(_TENANT).partition(":")
    return id, unquote(tenant) or None


def check_id(id: object, name: str) -> None:
    if id is None:
        return
    if not (isinstance(id, str) and _ID.fullmatch(id)):
        raise InvalidRequest(f"`{name}` must be text of 1 to {MAX_ID_LENGTH:,} characters, not {repr(id)[:80]}.")


def scope_db(level: str, owner: str, kind: str | None, resource: str | None = None) -> str:
    """The id of the db that holds a user's or org's state, or one resource. With `kind`, only that flow uses it."""
    return _join(level if kind is None else f"{level}@{kind}", owner, *([] if resource is None else [resource]))


def without_owner(id: str) -> str:
    """The id of a scope's db without its owner. It is the same for the state or resource of all owners."""
    parts = id.split(":")
    return ":".join([*parts[:2], *parts[3:]]) if len(parts) > 2 else ""


def index_db(kind: str, tenant: str | None, user: str) -> str:
    """The id of the db that lists a user's sessions in one flow and tenant."""
    return _join(f"sessions@{kind}", user, *([] if tenant is None else [tenant]))


def index_group(index: str) -> str:
    """The id of an index without its user. It is the same for all users of one flow and tenant."""
    _, flow, _, *tenant = index.split(":")
    return ":".join([flow, *tenant])


def _join(*parts: str) -> str:
    return ":".join(["flows", *map(_part, parts)])


def _part(text: str) -> str:
    escaped = _escape(text)
    return escaped if len(escaped) <= _LONGEST_PART else f"{escaped[:40]}%#{digest(text, 16)}"


def _escape(text: str) -> str:
    return text.replace("%", "%25").replace(":", "%3A")
