"""Runs one block by itself, on state that the test chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from entityrt.agents.models import STAND_IN
from entityrt.entities.model.registry import Registry
from entityrt.errors import InvalidDefinition, RunFailed
from entityrt.flows import Block, BlockContext, BlockFailed, Flow, Item, StateHandle, sequencer
from entityrt.flows.resources import LEVELS
from entityrt.testing.runtimes import TestRuntime

Out = TypeVar("Out")
Seed = BaseModel | Mapping[str, Any]

_PARENT = "test"


@dataclass(slots=True)
class BlockResult(Generic[Out]):
    """A block's output, and the state as the block left it. Each state is a model with the declared fields."""

    output: Out
    request: Any = None
    session: Any = None
    user: Any = None
    org: Any = None
    sequencer: Any = None
    targets: dict[str, Any] = field(default_factory=dict)
    resources: dict[str, Any] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)
    """The resources' text."""
    items: list[Item] = field(default_factory=list)
    """The items that the block added."""


async def run_block(
    block: Block[Any, Out],
    input: object = None,
    *,
    request: Seed | None = None,
    session: Seed | None = None,
    user: Seed | None = None,
    org: Seed | None = None,
    sequencer: Seed | None = None,
    targets: Mapping[str, Seed] | None = None,
    resources: Mapping[str, Seed] | None = None,
    contents: Mapping[str, str] | None = None,
    registry: Registry | None = None,
    model: object = STAND_IN,
) -> BlockResult[Out]:
    """Run a block in a new session, in memory. If the block fails, this raises `RunFailed`.

    The block has an org or a target only if one is given, even as `{}`. `registry` has the entity types that the block
    spawns, and `model` answers its generators.
    """
    scopes = {"request": request, "session": session, "user": user, "org": org, "sequencer": sequencer}
    test = _BlockTest[Out](block, {name: seed for name, seed in scopes.items() if seed is not None}, targets or {})
    flow = test.flow(resources or {}, contents or {})
    types = Registry() if registry is None else registry.with_defaults()
    types.extensions = {name: added for name, added in types.extensions.items() if name != "flows"}
    types.add(flow)
    async with TestRuntime(types, model=model) as runtime:
        try:
            await flow.session(runtime, "test", user_id="user", org_id=None if org is None else "org").run("run", input)
        except RunFailed as failed:
            if test.is_seeded:
                raise
            reason = BlockFailed.parse("", failed.error).message
            raise InvalidDefinition(f"The state given for {block!r} cannot be used. {reason}") from None
    return test.result


class _BlockTest(Generic[Out]):
    """Builds a flow that seeds the state, runs the block, and then reads the state into `result`."""

    result: BlockResult[Out]
    is_seeded = False

    def __init__(self, block: Block[Any, Out], scopes: Mapping[str, Seed], targets: Mapping[str, Seed]) -> None:
        self._block = block
        self._scopes = scopes
        self._targets = targets

    def flow(self, resources: Mapping[str, Seed], contents: Mapping[str, str]) -> Flow:
        async def seed(input: Any, ctx: BlockContext) -> None:
            for name, values in self._scopes.items():
                await getattr(ctx, name).patch_state(values)
            for name, handle in self._target_handles(ctx).items():
                await handle.patch_state(self._targets[name])
            declared = _resources(ctx)
            if unknown := {*resources, *contents} - declared.keys():
                raise InvalidDefinition(f"It declares no resource {min(unknown)!r}.")
            for name, values in resources.items():
                await declared[name].patch_state(values)
            for name, text in contents.items():
                await declared[name].set_content(text)
            self.is_seeded = True

        action = sequencer(_PARENT).tap(seed).step(self._block).tap(self._collect)
        for name in self._targets:
            action = sequencer(name).step(action)
        return Flow("entityrt.test", {"run": action})

    async def _collect(self, output: Any, ctx: BlockContext) -> None:
        handles = {name: getattr(ctx, name) for name in ("request", *LEVELS, "sequencer")}
        self.result = BlockResult(
            output,
            **{name: handle and handle.state for name, handle in handles.items()},
            targets={name: handle.state for name, handle in self._target_handles(ctx).items()},
            resources={name: handle.state for name, handle in _resources(ctx).items()},
            contents={name: handle.content for name, handle in _resources(ctx).items()},
            items=[item for item in ctx.session.items.all() if item.role != "user" or item.id > 1],
        )

    def _target_handles(self, ctx: BlockContext) -> dict[str, StateHandle]:
        return {name: handle for name in self._targets if (handle := ctx.get_target(name))}


def _resources(ctx: BlockContext) -> dict[str, Any]:
    scopes = (scope for scope in (ctx.org, ctx.user, ctx.session) if scope)
    return {name: scope.resources[name] for scope in scopes for name in scope.resources}
