"""Sequencers: blocks that pass a value through stages. Each stage takes the value so far and returns the next."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack, overload

import anyio
from pydantic import BaseModel
from typing_extensions import TypedDict, TypeVar

from entityrt.agents.context import in_format_1_wake
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.options import require_count
from entityrt.errors import InvalidDefinition, InvalidValue
from entityrt.flows.blocks import Block, BlockLike, In, Out, as_block
from entityrt.flows.context import BlockContext, Frame
from entityrt.flows.errors import BlockFailed, LoopLimitExceeded
from entityrt.flows.functions import UserFunction, checkable, common_type
from entityrt.flows.scopes import BlockOptions
from entityrt.flows.shapes import require_model
from entityrt.state.versions import Upgrade, Versioning

Run = Callable[[Any, Frame], Awaitable[Any]]

UNCHANGED: Any = object()
"""Stands for the output type of a stage that returns its input unchanged."""


@dataclass(frozen=True, slots=True)
class Stage:
    """One stage of a sequencer: the function that runs it, the blocks that it uses, and its types."""

    run: Run
    blocks: Sequence[Block] = ()
    accepts: Sequence[Any] = (Any,)
    output_type: Any = Any
    is_optional: bool = False
    """Whether the stage may be skipped, in which case its input becomes the next value."""
    rescues: tuple[type[BaseException], ...] = ()
    """For a `rescue` stage, the errors of earlier stages that make it run. Other stages have none."""


def _step_stage(block: Block) -> Stage:
    return Stage(block.run, [block], block.accepts, block.output_type)


def _tap_stage(block: Block) -> Stage:
    async def run(value: Any, frame: Frame) -> Any:
        await block.run(value, frame)
        return value

    return Stage(run, [block], block.accepts, UNCHANGED)


def _map_stage(function: UserFunction, output_type: Any) -> Stage:
    return Stage(lambda value, frame: function(value, BlockContext[Any](frame)), output_type=output_type)


def _conditional_stage(condition: UserFunction, stage: Stage) -> Stage:
    async def run(value: Any, frame: Frame) -> Any:
        return await stage.run(value, frame) if await condition(value, BlockContext[Any](frame)) else value

    return Stage(run, stage.blocks, output_type=stage.output_type, is_optional=True)


def _parallel_stage(branches: Mapping[str, Block] | Sequence[Block], limit: int | None) -> Stage:
    blocks = list(branches.values() if isinstance(branches, Mapping) else branches)
    names = list(branches) if isinstance(branches, Mapping) else None

    async def run(value: Any, frame: Frame) -> Any:
        outputs = await _run_concurrently([partial(block.run, value, frame) for block in blocks], limit or len(blocks))
        return outputs if names is None else dict(zip(names, outputs, strict=True))

    types = [block.output_type for block in blocks]
    output_type = _list_of(common_type(types)) if names is None else _dict_of(dict(zip(names, types, strict=True)))
    return Stage(run, blocks, [type for block in blocks for type in block.accepts], output_type)


def _for_each_stage(block: Block, limit: int) -> Stage:
    async def run(items: Any, frame: Frame) -> list[Any]:
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise InvalidValue(f"`for_each({block.name})` needs a list, not a {type(items).__name__}. `map` to one.")
        # Each item's step has its own name, because after a retry the steps may start in another order.
        jobs = [partial(block.run, item, frame, f"{block.name}[{index}]") for index, item in enumerate(items)]
        return await _run_concurrently(jobs, limit)

    return Stage(run, [block], [_list_of(type) for type in block.accepts], _list_of(block.output_type))


def _loop_stage(block: Block, until: UserFunction | None, limit: int) -> Stage:
    async def run(value: Any, frame: Frame) -> Any:
        for _ in range(limit):
            value = await block.run(value, frame)
            if until and await until(value, BlockContext[Any](frame)):
                return value
        if until:
            raise LoopLimitExceeded(f"The loop over {block.name!r} was not done after {limit} iterations.")
        return value

    return Stage(run, [block], block.accepts, block.output_type)


def _rescue_stage(block: Block, kinds: tuple[type[BaseException], ...]) -> Stage:
    def run(failure: BlockFailed, frame: Frame) -> Awaitable[Any]:
        return block.run(str(failure) if block.input_type is str else failure, frame)

    return Stage(run, [block], output_type=block.output_type, is_optional=True, rescues=kinds)


async def _run_concurrently(jobs: Sequence[Callable[[], Awaitable[Any]]], limit: int) -> list[Any]:
    """Run up to `limit` jobs at once, and return their results in order. The first error cancels the rest."""
    results: list[Any] = [None] * len(jobs)
    failures: list[Exception] = []
    room = anyio.Semaphore(max(limit, 1))

    async def do(index: int) -> None:
        try:
            results[index] = await jobs[index]()
        except Exception as error:
            failures.append(error)
            group.cancel_scope.cancel()
        else:
            room.release()

    async with anyio.create_task_group() as group:
        for index in range(len(jobs)):
            await room.acquire()
            group.start_soon(do, index)
    if failures:
        raise failures[0]
    return results


def _list_of(item: Any) -> Any:
    return list[item]


def _dict_of(types: dict[str, Any]) -> Any:
    make: Any = TypedDict
    return make("Branches", types)


T = TypeVar("T", default=Any)
Condition = Callable[..., object]
Errors = type[BaseException] | Iterable[type[BaseException]]


class Sequencer(Block[In, Out]):
    """A block that passes a value through stages. Each method returns a longer copy of the sequencer.

    Conditions and the functions given to `map` take the value and, optionally, `ctx`. They run again on recovery, so
    they should have no side effects.
    """

    is_sequencer = True
    is_pure = True

    def __init__(
        self,
        name: str,
        state: type[BaseModel] | None,
        versioning: Versioning,
        options: Mapping[str, Any],
        stages: tuple[Stage, ...] = (),
    ) -> None:
        super().__init__(name, options, output_type=_output_type(options.get("input_schema") or Any, stages))
        self.state = state
        self.versioning = versioning
        self._options = options
        self._stages = stages

    def step(self, block: BlockLike[Any, T]) -> "Sequencer[In, T]":
        """Run a block on the value. Its output is the next value."""
        return self._then(_step_stage(self._block(block)))

    def tap(self, block: BlockLike[Any, Any]) -> "Sequencer[In, Out]":
        """Run a block on the value, and keep the value."""
        return self._then(_tap_stage(self._block(block)))

    @overload
    def map(self, fn: Callable[[Out], Awaitable[T]]) -> "Sequencer[In, T]": ...
    @overload
    def map(self, fn: Callable[[Out], T]) -> "Sequencer[In, T]": ...
    @overload
    def map(self, fn: Callable[[Out, BlockContext], Awaitable[T]]) -> "Sequencer[In, T]": ...
    @overload
    def map(self, fn: Callable[[Out, BlockContext], T]) -> "Sequencer[In, T]": ...
    def map(self, fn: Callable[..., Any]) -> "Sequencer[In, Any]":
        """Compute the next value, with no step and no commit."""
        function = UserFunction(fn, f"What {self.name!r} maps with")
        return self._then(_map_stage(function, checkable(function.output_type)))

    def step_if(self, condition: Condition, block: BlockLike[Any, T]) -> "Sequencer[In, Out | T]":
        return self._then(_conditional_stage(self._condition(condition), _step_stage(self._block(block))))

    def tap_if(self, condition: Condition, block: BlockLike[Any, Any]) -> "Sequencer[In, Out]":
        return self._then(_conditional_stage(self._condition(condition), _tap_stage(self._block(block))))

    def parallel(
        self,
        *blocks: BlockLike[Any, Any] | Sequence[Block] | Mapping[str, Block],
        max_concurrency: int | None = None,
        **named: BlockLike[Any, Any],
    ) -> "Sequencer[In, Any]":
        """Run blocks concurrently on the value. The next value is the list of their outputs.

        If the blocks are given by name, the next value is a dict. When one block fails, the others are cancelled.
        """
        given: Any = blocks[0] if len(blocks) == 1 and isinstance(blocks[0], Sequence | Mapping) else blocks or named
        if not given or (blocks and named):
            raise InvalidDefinition(f"`parallel` in {self.name!r} takes one or more blocks: all by name, or none.")
        if max_concurrency is not None:
            require_count(max_concurrency, "max_concurrency")
        if isinstance(given, Mapping):
            return self._then(_parallel_stage({name: self._block(given[name]) for name in given}, max_concurrency))
        return self._then(_parallel_stage([self._block(block) for block in given], max_concurrency))

    def for_each(self, block: BlockLike[Any, T], *, max_concurrency: int = 8) -> "Sequencer[In, list[T]]":
        """Run a block on each item of the value, and collect the outputs in order. A failure cancels the rest."""
        require_count(max_concurrency, "max_concurrency")
        return self._then(_for_each_stage(self._block(block), max_concurrency))

    def loop(
        self, block: BlockLike[Any, T], *, until: Condition | None = None, max_iterations: int
    ) -> "Sequencer[In, T]":
        """Run a block on its own output until the output satisfies `until`.

        After `max_iterations`, this raises `LoopLimitExceeded`. With no `until`, the block runs exactly that many
        times.
        """
        require_count(max_iterations, "max_iterations")
        return self._then(_loop_stage(self._block(block), until and self._condition(until), max_iterations))

    def rescue(self, block: BlockLike[Any, T], *, when: Errors = Exception) -> "Sequencer[In, Out | T]":
        """If an earlier stage raises one of `when`, run a block on the `BlockFailed` and go on with its output."""
        kinds = tuple(when) if isinstance(when, Iterable) else (when,)
        if not kinds or not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds):
            raise InvalidDefinition(f"`rescue(when=...)` in {self.name!r} takes exception classes, not {when!r}.")
        return self._then(_rescue_stage(self._block(block), kinds))

    @property
    def children(self) -> Sequence[Block]:
        return [block for stage in self._stages for block in stage.blocks]

    @property
    def accepts(self) -> Sequence[Any]:
        if self.input_type is not Any:
            return [self.input_type]
        types: list[Any] = []
        for stage in self._stages:
            types += stage.accepts
            if stage.output_type is not UNCHANGED:
                break
        return types or [Any]

    async def execute(self, input: Any, frame: Frame) -> Any:
        value, error = input, None
        for stage in self._stages:
            try:
                if error is None and not stage.rescues:
                    value = await stage.run(value, frame)
                elif error is not None and any(map((failure := self._failure(error)).is_a, stage.rescues)):
                    value, error = await stage.run(failure, frame), None
            except Exception as raised:
                error = raised
        if error is not None:
            raise error
        return value

    def _failure(self, error: Exception) -> BlockFailed:
        """The error of a stage as a `BlockFailed`. An error in a `map` or a condition is this sequencer's own."""
        if isinstance(error, BlockFailed):
            return error
        failure = Failure.of(error)
        return BlockFailed(self.name, str(failure), error_classes=() if in_format_1_wake() else failure.classes)

    def _then(self, stage: Stage) -> "Sequencer[In, Any]":
        return Sequencer(self.name, self.state, self.versioning, self._options, (*self._stages, stage))

    def _block(self, candidate: object) -> Block:
        return as_block(candidate, f"A stage of {self.name!r}")

    def _condition(self, candidate: Condition) -> UserFunction:
        return UserFunction(candidate, f"A condition in {self.name!r}")


def sequencer(
    name: str,
    *,
    state: type[BaseModel] | None = None,
    version: int = 1,
    upgrade: Upgrade | None = None,
    **options: Unpack[BlockOptions],
) -> Sequencer:
    """Make a sequencer with no stages yet. Each execution has its own `state`, which the blocks inside share.

    `version` and `upgrade` are for that state, as those of a `Scope` are, when a request outlasts a deploy.
    """
    model = state or options.pop("sequencer_state", None)
    return Sequencer(
        name, model and require_model(model, f"The state of sequencer {name!r}"), Versioning(version, upgrade), options
    )


def _output_type(declared: Any, stages: Iterable[Stage]) -> Any:
    for stage in stages:
        if stage.output_type is not UNCHANGED:
            declared = Any if stage.is_optional and stage.output_type != declared else stage.output_type
    return declared
