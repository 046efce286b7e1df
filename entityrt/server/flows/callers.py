"""The user, org and tenant that an HTTP request acts for, and the sessions that they may reach."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from entityrt.flows import (
    Flow,
    OrgBindingMismatchError,
    Request,
    RequestNotFound,
    Session,
    SessionNotFound,
    UserBindingMismatchError,
    flows_of,
)
from entityrt.runtime import Runtime
from entityrt.server.errors import HttpError
from entityrt.server.flows.models import Claims, split_request_id
from entityrt.server.requests import HttpRequest


@dataclass(frozen=True, slots=True)
class Caller:
    runtime: Runtime
    user_id: str | None
    org_id: str | None
    tenant_id: str | None
    is_verified: bool
    """Whether the ids come from the auth hook. If not, an id that is left out is taken to be the session's own."""

    @classmethod
    def of(cls, request: HttpRequest, claims: Claims) -> "Caller":
        if identity := request.identity:
            # A user id of None would open every session, so a hook's missing id becomes "", which is refused.
            return cls(request.runtime, identity.user_id or "", identity.org_id, identity.tenant_id, True)
        return cls(request.runtime, claims.user_id, claims.org_id, request.tenant_id, False)

    def flow(self, kind: str) -> Flow:
        flows = flows_of(self.runtime.registry)
        if kind not in flows:
            raise HttpError(404, f"No flow {kind!r:.200}. The application has: {', '.join(flows) or 'none'}.")
        return flows[kind]

    async def session(self, flow: Flow, id: str | None) -> Session:
        """A handle on a session that belongs to the caller or does not exist yet."""
        session = flow.session(self.runtime, id, user_id=self.user_id, org_id=self.org_id, tenant_id=self.tenant_id)
        with hiding_other_users(session.id), suppress(SessionNotFound):
            # Someone who has left an org must not reach its state through a session that they began there.
            if (await session.info()).org_id and self.is_verified and self.org_id is None:
                raise OrgBindingMismatchError(
                    f"Session {id!r} is bound to an org, and you are in none. Create another."
                )
        return session

    async def request(self, flow: Flow, id: str) -> tuple[Session, Request]:
        run, session_id = split_request_id(id)
        try:
            session = await self.session(flow, session_id)
            return session, await session.request(run)
        except (SessionNotFound, RequestNotFound, UserBindingMismatchError):
            raise RequestNotFound(f"No request {id!r:.200}, or its history was pruned.") from None


def no_session(id: str) -> SessionNotFound:
    return SessionNotFound(f"No session {id!r}. Create one first.")


@contextmanager
def hiding_other_users(id: str) -> Iterator[None]:
    """Refuse another user's session with exactly the error for a session that does not exist."""
    try:
        yield
    except UserBindingMismatchError:
        raise no_session(id) from None
