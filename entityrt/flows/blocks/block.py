"""What all blocks have in common: a name, declarations, and running as a step."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Generic

from pydantic import BaseModel
from typing_extensions import TypeVar

from entityrt.clock import seconds
from entityrt.entities.model.options import Retry
from entityrt.errors import InvalidDefinition, StepFailed
from entityrt.flows.blocks.functions import checkable, validate
from entityrt.flows.blocks.needs import Needs
from entityrt.flows.errors import BlockFailed
from entityrt.flows.running.frames import Frame
from entityrt.flows.state.shapes import Declaration, Shape

In = TypeVar("In", default=Any, contravariant=True)
Out = TypeVar("Out", default=Any, covariant=True)

_NAME = re.compile(r"[^'\x00-\x1f\ud800-\udfff]{1,200}")


class Block(ABC, Generic[In, Out]):
    """A block never changes, and knows nothing of a flow, so any number of flows can share it."""

    is_sequencer: ClassVar[bool] = False
    is_pure: ClassVar[bool] = False
    """Whether it only arranges other blocks, so that a replay can run it again."""

    def __init__(
        self,
        name: str,
        options: Mapping[str, Any],
        input_type: Any = Any,
        output_type: Any = Any,
        doc: str | None = None,
    ) -> None:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InvalidDefinition(f"A block's name is 1 to 200 characters on one line with no ', not {name!r}.")
        self.name = name
        self.needs = Needs.of(f"block {name!r}", options)
        self.description: str = options.get("description") or doc or ""
        self.input_type = checkable(options.get("input_schema") or input_type)
        self.output_type = checkable(options.get("output_schema") or output_type)
        self.state: type[BaseModel] | None = None
        """What it declares of the state that each execution of it holds for the blocks inside."""
        self._retry: Retry | None = options.get("retry")
        if not isinstance(self._retry, Retry | None):
            raise InvalidDefinition(f"The `retry` of block {name!r} must be a `Retry(...)`, not {self._retry!r}.")
        timeout = options.get("timeout")
        self._timeout = None if timeout is None else seconds(timeout, "timeout")

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()} {self.name!r}>"

    @property
    def children(self) -> Sequence["Block"]:
        return ()

    @property
    def accepts(self) -> Sequence[Any]:
        """Every type that the input must fit before anything has had the chance to change it."""
        return [self.input_type]

    def walk(self) -> Iterator["Block"]:
        """This block, and all inside it."""
        yield self
        for child in self.children:
            yield from child.walk()

    @cached_property
    def shape(self) -> Shape:
        """Of the state that it holds: its own declaration, and those of the blocks that target it."""
        inside = [block for child in self.children for block in child.walk()]
        nearest = self._under_same_sequencer() if self.is_sequencer else ()
        declared = [
            (self.state, self),
            *((block.needs.states.get("sequencer"), block) for block in nearest),
            *((block.needs.targets.get(self.name), block) for block in inside),
        ]
        return Shape(f"state of {self.name!r}", [Declaration(model, by.needs.by) for model, by in declared if model])

    def check(self) -> None:
        """Raise `SchemaConflictError` if the blocks inside disagree on its state."""
        _ = self.shape

    def _under_same_sequencer(self) -> Iterator["Block"]:
        for child in self.children:
            if not child.is_sequencer:
                yield child
                yield from child._under_same_sequencer()

    async def run(self, input: In, parent: Frame, name: str | None = None) -> Out:
        """Run as a step of `parent`, which is not repeated once it has finished. Raises `BlockFailed`."""
        with failing_as(self.name):
            output: Out = await parent.places.entity.step(
                name or self.name,
                self.enter,
                input,
                parent,
                returns=self.output_type,
                retry=self._retry,
                timeout=self._timeout,
                pure=self.is_pure,
            )
        return output

    async def enter(self, input: Any, parent: Frame) -> Any:
        frame = parent.inside(self)
        output = await self.execute(validate(self.input_type, input, f"The input of {self.name!r}"), frame)
        return validate(self.output_type, output, f"The output of {self.name!r}")

    @abstractmethod
    async def execute(self, input: Any, frame: Frame) -> Any:
        """The body of the block's step."""


@contextmanager
def failing_as(block: str) -> Iterator[None]:
    """Raise a step's failure as that of this block, or of the block inside it that it came from."""
    try:
        yield
    except StepFailed as failed:
        # `from` tells the runtime that this is the step's failure, which a retry must not find recorded.
        raise BlockFailed.parse(block, failed.error, traceback=failed.traceback, fatal=failed.fatal) from failed
