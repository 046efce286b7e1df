"""A block's function may be annotated with names that exist only for type checkers."""

import sys
from typing import TYPE_CHECKING

import pytest

from entityrt import InvalidDefinition
from entityrt.flows import InvalidInput, generator, handler, router, sequencer
from entityrt.testing import ScriptedModel
from tests.flows.running import run_alone

if TYPE_CHECKING:
    from decimal import Decimal

    from entityrt.flows import BlockContext

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="Annotations are deferred from Python 3.14.")


async def test_every_kind_of_function_may_have_a_deferred_context():
    def echo(text: str, ctx: BlockContext) -> str:
        return text

    ask = generator("echo", prompt=echo, tools=[echo], model=ScriptedModel("echo"))
    block = sequencer("all").step(ask).map(echo).step_if(echo, echo).step(router(routes=[echo])(echo))
    assert await run_alone(block, "hi") == "echo"
    with pytest.raises(InvalidInput):
        await run_alone(echo, 3)


def test_an_input_type_that_is_not_defined_is_refused():
    def pay(amount: Decimal) -> None: ...

    with pytest.raises(InvalidDefinition, match=r"Decimal.* not defined yet"):
        handler(pay)
