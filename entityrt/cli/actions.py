"""What `entityrt run` does when its URL is a flow's session."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import click
from pydantic_core import from_json

from entityrt.cli.errors import InputError
from entityrt.entities.model.records import InboxItem, message
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import type_of
from entityrt.errors import InvalidValue
from entityrt.runtime import Runtime

if TYPE_CHECKING:
    from entityrt.flows import Flow
    from entityrt.flows.blocks import Action

F = TypeVar("F", bound=Callable[..., Any])


def action_options(function: F) -> F:
    for name, help in (
        ("tenant", "For a flow: the session's tenant."),
        ("org", "For a flow: the session's org."),
        ("user", "For a flow: the session's user."),
    ):
        function = click.option(f"--{name}", f"{name}_id", metavar="ID", help=help)(function)
    return click.option("--action", metavar="NAME", help="For a flow: the action, by default its first.")(function)


@dataclass(frozen=True, slots=True)
class SessionAddress:
    """A session, as the command line names it."""

    flow: "Flow"
    id: str
    user_id: str | None
    org_id: str | None
    tenant_id: str | None

    @property
    def url(self) -> str:
        from entityrt.flows.addresses import session_url

        return session_url(self.flow.kind, self.id, self.tenant_id)

    def mail(self, action: str | None, value: object) -> InboxItem:
        """The request's message. Raises if the action is unknown or the input does not fit it."""
        from entityrt.flows.records import Envelope

        chosen = self.flow.action(next(iter(self.flow.actions)) if action is None else action)
        envelope = Envelope(input=_fit(chosen, value), user_id=self.user_id, org_id=self.org_id)
        return message(self.url, envelope.model_dump(), chosen.name)

    async def start(self, runtime: Runtime, mail: InboxItem) -> str:
        session = self.flow.session(
            runtime, self.id, user_id=self.user_id, org_id=self.org_id, tenant_id=self.tenant_id
        )
        action = self.flow.action(mail.type)
        return (await session.start(action.name, action.load_input(mail.payload["input"]))).id


def session_address(registry: Registry, url: str, action: str | None, **ids: str | None) -> SessionAddress | None:
    """None if the URL is not a session's."""
    flow = registry.extensions.get("flows", {}).get(type_of(url))
    if flow is None:
        if action is not None or any(id is not None for id in ids.values()):
            raise InputError(f"--action, --user, --org and --tenant are for flows, and {type_of(url)!r} is not one.")
        return None
    from entityrt.flows.addresses import check_id, session_at

    id, tenant = session_at(url)
    for name, given in {"session_id": id, **ids}.items():
        check_id(given, name)
    return SessionAddress(flow, id, ids["user_id"], ids["org_id"], ids["tenant_id"] or tenant)


def _fit(action: "Action", value: object) -> Any:
    """Text that the action cannot take may be the JSON of something that it can."""
    try:
        return action.dump_input(value)
    except InvalidValue:
        with suppress(ValueError):
            value = from_json(value, allow_inf_nan=False) if isinstance(value, str) else value
    return action.dump_input(value)
