"""All that a client may see of a session's state, at one moment."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from entityrt.entities.model.records import InboxItem, OpenRun
from entityrt.entities.model.sources import db
from entityrt.flows.clients.listing import SessionInfo
from entityrt.flows.errors import ClientDataFailed
from entityrt.flows.records import OPEN, Binding, SessionRows, StateRows
from entityrt.flows.resources import LEVELS, ResourceHandle, Resources
from entityrt.flows.running.handles import ScopeHandle
from entityrt.flows.running.places import scratch
from entityrt.flows.scopes import MergedScope
from entityrt.flows.state.cells import Cells
from entityrt.flows.state.handles import Place
from entityrt.flows.state.models import Document
from entityrt.flows.views import ClientView
from entityrt.state.schemas import read_only
from entityrt.state.values import plain
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.runtime import Runtime

Part = tuple[str, str | None]
"""A scope's name, and that of one of its resources, or None for its state."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    session: SessionInfo | None
    """None until the session exists."""
    event_id: int
    """It includes what the events up to this id tell of."""
    open_requests: list[str]
    """The ids of those that are running or queued, in order."""
    client_data: dict[str, Document] = field(default_factory=dict)
    """By scope and name. "request" is there only if the flow shows some of it."""
    versions: dict[str, int] = field(default_factory=dict)
    """By scope, to compare with the `version` of a `state_change`."""
    resources: dict[str, dict[str, Document]] = field(default_factory=dict)
    """By scope and name, those with a client view: `state`, `version`, and if the view has it, `content`."""


async def take(runtime: "Runtime", scopes: Mapping[str, MergedScope], url: str, binding: Binding) -> Snapshot:
    streams = _shared_streams(scopes, binding)
    views = await runtime.engine.services.mirrors.latest([url, *streams.values()])
    rows = read_only(SessionRows, url, views[url])
    cells = {part: _cells(read_only(StateRows, stream, views[stream])) for part, stream in streams.items()}
    cells["session", None] = _cells(rows)
    if _shows(scopes["request"].view):
        cells["request", None] = scratch(rows, "request")

    snapshot = Snapshot(SessionInfo.of(rows), views[url].offset, _open_requests(views[url]))
    snapshot.client_data.update({level: {} for level in LEVELS})
    for level, scope in scopes.items():
        resources = _add_resources(snapshot, level, scope, cells)
        if (level, None) in cells:
            id = {"user": binding.user_id, "org": binding.org_id}.get(level) or binding.id
            place = Place(scope.shape, cells[level, None])
            handle = ScopeHandle[Any](place, None, binding.identity(id), resources)
            snapshot.client_data[level] = _show(scope.view, place, handle)
            snapshot.versions[level] = handle.version
    return snapshot


def _shared_streams(scopes: Mapping[str, MergedScope], binding: Binding) -> dict[Part, str]:
    """The dbs that hold what clients see, or what it is derived from."""
    streams: dict[Part, str] = {}
    for level in LEVELS:
        for name in _needed(scopes[level]):
            if id := scopes[level].db(binding, name):
                streams[level, name] = db(id, StateRows).stream
    return streams


def _add_resources(snapshot: Snapshot, level: str, scope: MergedScope, cells: Mapping[Part, Cells]) -> Resources:
    """Add those with a client view, and give all that were read, for derived values to use."""
    handles = {}
    for name, (resource, shape, _) in scope.resources.items():
        if (level, name) not in cells:
            continue
        place = Place(shape, cells[level, name])
        handle = handles[name] = ResourceHandle(place, resource)
        if resource.client:
            shown: Document = {"state": _show(resource.client, place, handle), "version": handle.version}
            if resource.client.content:
                shown["content"] = handle.content
            snapshot.resources.setdefault(level, {})[name] = shown
    return Resources(level, handles)


def _open_requests(view: View) -> list[str]:
    queued = [id for id, mail in InboxItem.all(view).items() if mail.kind == "message" and mail.type != OPEN]
    return [*OpenRun.all(view), *queued]


def _needed(scope: MergedScope) -> list[str | None]:
    """The resources to read, with None for a state that has a db."""
    resources = [name for name, held in scope.resources.items() if held.resource.client or scope.view.derived]
    return [*resources, None] if scope.name != "session" and _shows(scope.view) else [*resources]


def _shows(view: ClientView) -> bool:
    return bool(view.expose or view.derived)


def _cells(rows: StateRows) -> Cells:
    return Cells(rows.fields, rows.entries)


def _show(view: ClientView, place: Place, ctx: object) -> Document:
    with _discreetly(f"The exposed fields of the {place.shape.name}"):
        shown = view.exposed(place.shape, place.cells)
    for name, derive in view.derived.items():
        with _discreetly(what := f"Derived value {name!r} of the {place.shape.name}"):
            shown[name] = plain(derive(ctx), what)
    return shown


@contextmanager
def _discreetly(what: str) -> Iterator[None]:
    """An error's own text may quote private state."""
    try:
        yield
    except Exception as error:
        raise ClientDataFailed(f"{what} could not be computed ({type(error).__name__}).") from error
