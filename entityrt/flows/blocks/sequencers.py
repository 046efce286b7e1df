"""Sequencers: blocks that pass a value through stages."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any, Unpack, overload

from pydantic import BaseModel
from typing_extensions import TypeVar

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.options import require_count
from entityrt.errors import InvalidDefinition
from entityrt.flows.blocks import stages
from entityrt.flows.blocks.block import Block, In, Out
from entityrt.flows.blocks.functions import Function, checkable
from entityrt.flows.blocks.handlers import BlockLike, as_block
from entityrt.flows.blocks.needs import BlockOptions
from entityrt.flows.blocks.stages import SAME, Stage
from entityrt.flows.errors import BlockFailed
from entityrt.flows.running.context import BlockContext
from entityrt.flows.running.frames import Frame
from entityrt.flows.state.models import require_model

T = TypeVar("T", default=Any)
Condition = Callable[..., object]
Errors = type[BaseException] | Iterable[type[BaseException]]


class Sequencer(Block[In, Out]):
    """Each method returns a longer sequencer, and leaves this one as it is.

    The functions given to `map` and as conditions take the value and, if they like, `ctx`. They run
    again on recovery, so they should only compute.
    """

    is_sequencer = True
    is_pure = True

    def __init__(
        self, name: str, state: type[BaseModel] | None, options: Mapping[str, Any], stages: tuple[Stage, ...] = ()
    ) -> None:
        super().__init__(name, options, output_type=_output_type(options.get("input_schema") or Any, stages))
        self.state = state
        self._options = options
        self._stages = stages

    def step(self, block: BlockLike[Any, T]) -> "Sequencer[In, T]":
        """Run a block on the value. Its output is the next value."""
        return self._then(stages.step(self._block(block)))

    def tap(self, block: BlockLike[Any, Any]) -> "Sequencer[In, Out]":
        """Run a block on the value, and keep the value."""
        return self._then(stages.tap(self._block(block)))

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
        function = Function(fn, f"What {self.name!r} maps with")
        return self._then(stages.map_(function, checkable(function.output_type)))

    def step_if(self, condition: Condition, block: BlockLike[Any, T]) -> "Sequencer[In, Out | T]":
        return self._then(stages.only_if(self._condition(condition), stages.step(self._block(block))))

    def tap_if(self, condition: Condition, block: BlockLike[Any, Any]) -> "Sequencer[In, Out]":
        return self._then(stages.only_if(self._condition(condition), stages.tap(self._block(block))))

    def parallel(
        self,
        *blocks: BlockLike[Any, Any] | Sequence[Block] | Mapping[str, Block],
        max_concurrency: int | None = None,
        **named: BlockLike[Any, Any],
    ) -> "Sequencer[In, Any]":
        """Run blocks at once on the value, for a list of their outputs, or a dict if they are given by name.

        When one fails, the others are cancelled.
        """
        given: Any = blocks[0] if len(blocks) == 1 and isinstance(blocks[0], Sequence | Mapping) else blocks or named
        if not given or (blocks and named):
            raise InvalidDefinition(f"`parallel` in {self.name!r} takes one or more blocks: all by name, or none.")
        if max_concurrency is not None:
            require_count(max_concurrency, "max_concurrency")
        if isinstance(given, Mapping):
            return self._then(stages.parallel({name: self._block(given[name]) for name in given}, max_concurrency))
        return self._then(stages.parallel([self._block(block) for block in given], max_concurrency))

    def for_each(self, block: BlockLike[Any, T], *, max_concurrency: int = 8) -> "Sequencer[In, list[T]]":
        """Run a block on each item of the value, for the outputs in the items' order. A failure cancels the rest."""
        require_count(max_concurrency, "max_concurrency")
        return self._then(stages.for_each(self._block(block), max_concurrency))

    def loop(
        self, block: BlockLike[Any, T], *, until: Condition | None = None, max_iterations: int
    ) -> "Sequencer[In, T]":
        """Feed a block its own output until that passes `until`, or else raise `LoopLimitExceeded`.

        With no `until`, it runs exactly `max_iterations` times.
        """
        require_count(max_iterations, "max_iterations")
        return self._then(stages.loop(self._block(block), until and self._condition(until), max_iterations))

    def rescue(self, block: BlockLike[Any, T], *, when: Errors = Exception) -> "Sequencer[In, Out | T]":
        """If an earlier stage fails with one of `when`, give a block the `BlockFailed`, and go on with its output."""
        kinds = tuple(when) if isinstance(when, Iterable) else (when,)
        if not kinds or not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds):
            raise InvalidDefinition(f"`rescue(when=...)` in {self.name!r} takes exception classes, not {when!r}.")
        return self._then(stages.rescue(self._block(block), kinds))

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
            if stage.gives is not SAME:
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
        return error if isinstance(error, BlockFailed) else BlockFailed(self.name, str(Failure.of(error)))

    def _then(self, stage: Stage) -> "Sequencer[In, Any]":
        return Sequencer(self.name, self.state, self._options, (*self._stages, stage))

    def _block(self, candidate: object) -> Block:
        return as_block(candidate, f"A stage of {self.name!r}")

    def _condition(self, candidate: Condition) -> Function:
        return Function(candidate, f"A condition in {self.name!r}")


def sequencer(
    name: str,
    *,
    state: type[BaseModel] | None = None,
    **options: Unpack[BlockOptions],
) -> Sequencer:
    """Begin a pipeline. Each execution of it has a `state` of its own, for the blocks inside to share."""
    model = state or options.pop("sequencer_state", None)
    return Sequencer(name, model and require_model(model, f"The state of sequencer {name!r}"), options)


def _output_type(declared: Any, stages: Iterable[Stage]) -> Any:
    for stage in stages:
        if stage.gives is not SAME:
            declared = Any if stage.is_optional and stage.gives != declared else stage.gives
    return declared
