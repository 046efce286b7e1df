"""Type checkers accept the examples and the starter, and reject misspelt names, with no plugin."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MISTAKES = """
from typing import assert_type

from pydantic import BaseModel

from entityrt import Collection, Context, Message, Question, Runtime, Schema, db
from entityrt import Contxt  # wrong
from entityrt.flows import BlockContext


class Argument(BaseModel):
    key: str
    text: str


class Board(Schema):
    arguments = Collection(Argument)


def count() -> int:
    return 1


async def handler(ctx: Context[Board, Argument], block: BlockContext[Argument], runtime: Runtime) -> None:
    shared = await ctx.observe(db("board", Board))
    assert_type(shared.arguments.get("a"), Argument | None)
    assert_type((await runtime.read(db("board", Board))).arguments.to_list(), list[Argument])
    assert_type(await ctx.step("count", count), int)
    assert_type(ctx.args.text, str)
    assert_type(block.session.state.text, str)
    assert_type(await ctx.question("Go on?"), bool)
    assert_type(await ctx.question("Why?", answer=Argument), Argument)
    assert_type(await block.question("How many?", answer=int), int)
    assert_type(await block.receive("stop"), Message)
    assert_type(await runtime.questions(), list[Question])
    print((await ctx.question("Why?", answer=Argument)).txt)  # wrong
    print((await runtime.questions())[0].promt)  # wrong
    await ctx.first(late=60)  # wrong
    await block.sleep("a day")  # wrong
    print(shared.argumnts)  # wrong
    print(ctx.state.argumnts)  # wrong
    print([row.txt for row in shared.arguments])  # wrong
    shared.arguments.update("a", lambda row: row.txt)  # wrong
    print(block.session.state.txt)  # wrong
"""


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "checker",
    [
        pytest.param(["mypy", "--strict", "--follow-imports=silent"], id="mypy", marks=pytest.mark.typing),
        pytest.param(["pyright", "--pythonpath", sys.executable], id="pyright", marks=pytest.mark.web),
    ],
)
def test_a_checker_reports_exactly_the_misspelt_names(tmp_path, checker):
    (tmp_path / "mistakes.py").write_text(MISTAKES)
    files = [*ROOT.glob("examples/*.py"), *ROOT.glob("registry/*.py"), tmp_path / "mistakes.py"]
    result = subprocess.run([sys.executable, "-m", *checker, *files], cwd=ROOT, capture_output=True, text=True)
    reported = set(re.findall(r"(\w+\.py):(\d+)(?::\d+)?(?::| -) error", result.stdout))
    wrong = {("mistakes.py", str(number)) for number, line in enumerate(MISTAKES.split("\n"), 1) if "# wrong" in line}
    assert reported == wrong, result.stdout + result.stderr
