"""The rows that flows keep in a session's stream and in their dbs. Their types and fields are the stored format."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict

from entityrt.flows.addresses import Identity
from entityrt.flows.errors import OrgBindingMismatchError, UserBindingMismatchError
from entityrt.state.schemas import Collection, Schema
from entityrt.state.values import dumps

ONLY = "self"
ITEM = "flow:item"
LISTED = "flow:listed"
JOURNAL = "flow:journal"
CLIENT_EVENT = "flow:notice"

STREAMS_TEXT = "flow:speaks"
"""The type of the event that a generator emits to say that clients may see its model's text."""

TOOL_CALL = "tool.call"
"""The type of the item for a generator's tool call. Its content has `block`, `tool` and `args`."""

TOOL_RESULT = "tool.result"
"""The type of the item for that call's end. Its content has `call`, the call's item id, and `result` or `error`."""

OPEN = "flow:open"
"""The type of the message that clears leftover request state and, if it has metadata, creates the session.

Every other message type is the name of an action.
"""


class Envelope(BaseModel):
    """The payload of a message to a session."""

    model_config = ConfigDict(extra="forbid")

    input: Any = None
    user_id: str | None = None
    org_id: str | None = None


class Metadata(BaseModel):
    model_config = ConfigDict(extra="forbid")

    title: str | None = None
    description: str | None = None
    tags: list[str] = []


class SessionBinding(BaseModel):
    """A session's id, owners and metadata. The first request writes it."""

    key: str = ONLY
    id: str
    user_id: str
    org_id: str | None = None
    tenant_id: str | None = None
    birth: str
    """An id that no other session has had, even under the same URL. It names the dbs of the session's resources."""
    created_at: datetime
    metadata: Metadata = Metadata()
    journal_length: int = 0

    def identity(self, id: str) -> Identity:
        return Identity(id, self.id, self.user_id, self.org_id, self.tenant_id)

    def admit(self, user_id: str | None, org_id: str | None) -> None:
        """Refuse a caller who names another user or org. The errors do not reveal who owns the session."""
        if user_id not in (None, self.user_id):
            raise UserBindingMismatchError(f"Session {self.id!r} does not belong to {user_id!r}. Create another.")
        if self.org_id is not None and org_id not in (None, self.org_id):
            raise OrgBindingMismatchError(
                f"Session {self.id!r} is bound to an org other than {org_id!r}. Create another."
            )


class ItemWindow(BaseModel):
    """Which items were in live state when the last request ended.

    Any items beyond `size` belong to a turn that has not completed.
    """

    key: str = ONLY
    turns: int = 0
    size: int = 0
    first_id: int = 1
    next_id: int = 1
    updated_at: datetime | None = None


class Item(BaseModel):
    """A piece of a conversation. A request's input and output are one each."""

    id: int
    request_id: str
    turn: int
    type: str = "message"
    role: str = "assistant"
    content: Any = None
    created_at: datetime
    client: bool = True
    """Whether clients see it."""
    history: bool = True
    """Whether models see it."""

    @property
    def text(self) -> str:
        return self.content if isinstance(self.content, str) else dumps(self.content)


class JournalEntry(BaseModel):
    index: int
    text: str
    source: str | None = None
    request_id: str
    created_at: datetime


class StateRows(Schema):
    """A db that holds a user's, an org's or a resource's state."""

    fields = Collection(type="flow:field")
    entries = Collection(type="flow:entry")


class SessionRows(StateRows):
    session = Collection(SessionBinding, type="flow:session")
    window = Collection(ItemWindow, type="flow:window")
    items = Collection(Item, type=ITEM, primary_key="id")
    journal = Collection(JournalEntry, type=JOURNAL, primary_key="index")
    request_fields = Collection(type="flow:request_field")
    """Together with `request_entries`, this holds the state of the running request and of its sequencers."""
    request_entries = Collection(type="flow:request_entry")
    notice = Collection(type=CLIENT_EVENT)
    """A single row, overwritten for each client event. The log keeps every event, and live state does not grow."""
    outputs = Collection(type="flow:output")
    """The outputs of requests that still wait for children that their blocks left running."""


class IndexRows(Schema):
    """A db that lists one user's sessions in one flow and tenant.

    A row's key is a session id. The row stays when the session is deleted, so that erasure can find the resources that
    the session left. For the same reason, `orgs` names each org that the user's sessions of this id were bound to.
    """

    sessions = Collection(type=LISTED)
