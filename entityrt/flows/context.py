"""The `ctx` that a block is given, and the frames through which it finds the state of the blocks around it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from random import Random
from typing import TYPE_CHECKING, Any, Generic, Protocol, overload

from pydantic import BaseModel
from typing_extensions import TypeVar

from entityrt.entities.api.context import Context
from entityrt.entities.model.sources import db
from entityrt.errors import DbNotFound, StepConflict
from entityrt.flows.errors import AmbiguousTargetError
from entityrt.flows.handles import OpenScopes, ScopeHandle, SessionHandle
from entityrt.flows.scopes import BlockDeclarations
from entityrt.flows.shapes import StateShape
from entityrt.flows.state import StateHandle
from entityrt.state.schemas import Schema

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger


class FramedBlock(Protocol):
    """The parts of a `Block` that a frame uses."""

    name: str
    declarations: BlockDeclarations

    @property
    def is_sequencer(self) -> bool: ...
    @property
    def children(self) -> Sequence[object]: ...
    @property
    def shape(self) -> StateShape: ...


@dataclass(frozen=True, slots=True)
class Frame:
    """One execution of a block, linked to the executions around it. The request's root frame has no block."""

    scopes: OpenScopes
    block: FramedBlock | None = None
    parent: "Frame | None" = None
    key: str = ""
    """Distinguishes this execution's state from that of other executions. It is the same after a crash."""

    def inside(self, block: FramedBlock) -> "Frame":
        """The frame of a block that runs inside this one. Call this in that block's own step."""
        holds_state = block.is_sequencer or block.children
        return Frame(self.scopes, block, self, self.scopes.entity.idempotency_key if holds_state else "")

    def sequencer(self, model: type[BaseModel] | None) -> StateHandle[Any] | None:
        return next((frame._handle(block, model) for frame, block in self._ancestors() if block.is_sequencer), None)

    def target(self, name: str, model: type[BaseModel] | None) -> StateHandle[Any] | None:
        found = [frame._handle(block, model) for frame, block in self._ancestors() if block.name == name]
        if len(found) > 1:
            path = " > ".join(reversed([block.name for _, block in self._ancestors()]))
            raise AmbiguousTargetError(f"{len(found)} ancestors are named {name!r} in {path}. Rename all but one.")
        return found[0] if found else None

    def _ancestors(self) -> Iterator[tuple["Frame", FramedBlock]]:
        """The enclosing frames, nearest first. A sequencer's `map` functions and conditions count as inside it."""
        frame = self if self.block and self.block.is_sequencer else self.parent
        while frame and frame.block:
            yield frame, frame.block
            frame = frame.parent

    def _handle(self, block: FramedBlock, model: type[BaseModel] | None) -> StateHandle[Any]:
        return StateHandle(self.scopes.block_state(block.name, block.shape, self.key), model)


SessionState = TypeVar("SessionState", default=Any)
UserState = TypeVar("UserState", default=Any)
OrgState = TypeVar("OrgState", default=Any)
RequestState = TypeVar("RequestState", default=Any)
SequencerState = TypeVar("SequencerState", default=Any)
M = TypeVar("M", bound=BaseModel)
S = TypeVar("S", bound=Schema)


class BlockContext(Generic[SessionState, UserState, OrgState, RequestState, SequencerState]):
    """A block's access to its request: the four scopes, the blocks around it, and the session's entity.

    A scope's `state` is an instance of the model that the block declares for that scope. If the block declares none,
    the model has all the flow's fields.
    """

    def __init__(self, frame: Frame) -> None:
        assert frame.block is not None
        self._frame = frame
        self._scopes = frame.scopes
        self._declarations = frame.block.declarations
        entity: Context[Any] = frame.scopes.entity
        self.entity = entity
        """The `Context` of the session's entity. The attributes below are shortcuts to its most used parts."""
        self.entity_url, self.settings = entity.entity_url, entity.settings
        self.observe, self.spawn, self.send = entity.observe, entity.spawn, entity.send
        self.step, self.atomic, self.commit, self.wait_for = entity.step, entity.atomic, entity.commit, entity.wait_for
        self.sleep, self.question, self.first = entity.sleep, entity.question, entity.first
        self.receive, self.reply, self.call = entity.receive, entity.reply, entity.call
        self.patched = entity.patched
        self.emit, self.now, self.uuid = entity.emit, entity.now, entity.uuid

    @cached_property
    def request(self) -> ScopeHandle[RequestState]:
        return self._scope("request", self.entity.run_id)

    @cached_property
    def session(self) -> SessionHandle[SessionState]:
        return SessionHandle(self._scopes, self._declarations.states.get("session"))

    @cached_property
    def user(self) -> ScopeHandle[UserState]:
        return self._scope("user", self._scopes.binding.user_id)

    @cached_property
    def org(self) -> ScopeHandle[OrgState] | None:
        """The org scope, or None if the session has no org."""
        id = self._scopes.binding.org_id
        return None if id is None else self._scope("org", id)

    @property
    def sequencer(self) -> StateHandle[SequencerState] | None:
        """The state of the nearest sequencer around the block, if there is one."""
        return self._frame.sequencer(self._declarations.states.get("sequencer"))

    @property
    def targets(self) -> "Targets":
        return Targets(self)

    @overload
    def get_target(self, name: str, model: type[M]) -> StateHandle[M] | None: ...
    @overload
    def get_target(self, name: str) -> StateHandle[Any] | None: ...
    def get_target(self, name: str, model: type[BaseModel] | None = None) -> StateHandle[Any] | None:
        """The state of the ancestor with this name, or None. Raises `AmbiguousTargetError` if there are several."""
        return self._frame.target(name, model or self._declarations.targets.get(name))

    async def mkdb(self, id: str, schema: type[S], *, exist_ok: bool = False, owned: bool = True) -> S:
        """Like `Context.mkdb`, except that with `exist_ok` the db's creation is committed at once."""
        if not exist_ok:
            return await self.entity.mkdb(id, schema, owned=owned)
        with suppress(DbNotFound):
            return await self.observe(db(id, schema))

        async def make() -> None:
            await self.entity.mkdb(id, schema, exist_ok=True, owned=owned)

        # Use a separate step, because losing the race to create the db would otherwise fail the block's step.
        with suppress(StepConflict):
            await self.step("mkdb", make)
        return await self.observe(db(id, schema))

    @property
    def idempotency_key(self) -> str:
        return self.entity.idempotency_key

    @property
    def random(self) -> Random:
        return self.entity.random

    @property
    def log(self) -> "FilteringBoundLogger":
        return self.entity.log

    def _scope(self, name: str, id: str) -> ScopeHandle[Any]:
        scopes = self._scopes
        model, identity = self._declarations.states.get(name), scopes.binding.identity(id)
        return ScopeHandle(scopes.state(name), model, identity, scopes.resources(name))


class Targets:
    """The states of the ancestors in a block's `targets`, by attribute or subscript. An absent ancestor is None."""

    def __init__(self, ctx: BlockContext[Any, Any, Any, Any, Any]) -> None:
        self._ctx = ctx

    def __getitem__(self, name: str) -> StateHandle[Any] | None:
        declarations = self._ctx._declarations
        if name not in declarations.targets:
            raise AttributeError(
                f"{name!r} is not among the `targets` of {declarations.by}. Declare it there, or use `ctx.get_target`."
            )
        return self._ctx.get_target(name)

    def __getattr__(self, name: str) -> StateHandle[Any] | None:
        return self[name]
