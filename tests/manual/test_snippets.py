"""The manual's Python and the examples run, offline, in a project that holds the starter."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
SLOW = {"compare-a-new-prompt.md"}
SNIPPET = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
RUN_PAGE = """
import ast, asyncio, gc, pathlib
gc.disable()  # Collecting among the imports, and again at exit, would take a third of the time.
code = compile(pathlib.Path("page.py").read_text("utf-8"), "page.py", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
if coroutine := eval(code):
    asyncio.run(coroutine)
gc.freeze()
"""


def program(page):
    """A page's snippets as one program, each on the lines where it stands, so that a traceback points there."""
    text, lines = page.read_text("utf-8"), []
    for snippet in SNIPPET.finditer(text):
        lines += [""] * (text.count("\n", 0, snippet.start(1)) - len(lines))
        lines += snippet[1].splitlines()
    return "\n".join(lines)


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "registry", tmp_path / "registry")
    offline = {name: value for name, value in os.environ.items() if not name.startswith("ENTITYRT_")}

    def run(*arguments):
        line = [sys.executable, *arguments]
        return subprocess.run(line, cwd=tmp_path, env=offline | {"PYTHONPATH": "."}, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES if program(page)],
    ids=lambda page: page.name,
)
def test_a_pages_snippets_run_in_order(run, tmp_path, page):
    (tmp_path / "page.py").write_text(program(page), "utf-8")
    result = run("-c", RUN_PAGE)
    assert result.returncode == 0, result.stderr


def test_the_readmes_example_runs_as_a_plain_script(run):
    assert run("-c", program(ROOT / "README.md")).stdout == "1\n"


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.name)
def test_an_example_runs(run, example):
    result = run(str(example))
    assert result.returncode == 0, result.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", SNIPPET.sub("", page.read_text("utf-8"))):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
