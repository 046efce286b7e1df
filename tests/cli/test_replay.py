"""`entityrt replay`."""

import json
import subprocess
from pathlib import Path

import pytest

from entityrt.agents import ask
from registry import registry as starter
from tests.history import shop

SOURCE = Path(shop.__file__).read_text()
UNCHECKED = "1 step body came from the record and was not checked."


@pytest.fixture
def changed(traded, folder, request):
    """Writes the shop with one line changed, and gives the option that names it."""

    def write(old, new):
        assert old in SOURCE
        (path := folder / f"shop_{abs(hash(request.node.nodeid))}.py").write_text(SOURCE.replace(old, new))
        return f"--app={path}"

    return write


def test_unchanged_code_matches(entityrt, traded):
    assert entityrt("replay", "/order/1").stdout.endswith("wake 2  match\nMatch: 2 wakes replayed.\n")
    assert entityrt("replay", "--all").stdout.endswith("Match: 8 wakes replayed.\n")
    assert entityrt("replay", "--all", "--type", "supplier").stdout == "Match: 2 wakes replayed.\n"


def test_a_change_is_a_diff_of_its_wake_and_field_and_fails_the_command(entityrt, changed):
    app = changed('"text": ctx.wake.status', '"text": ctx.wake.status.upper()')
    assert entityrt("replay", "/order/1", app, status=1).stdout.splitlines()[2:] == [
        "  wake 2  different",
        "    row 'outcome' of notes differs",
        '      - text: "completed"',
        '      + text: "COMPLETED"',
        "1 of 2 wakes differs.",
    ]
    entityrt("replay", "/order/1", "--wake", 1, app)
    report = json.loads(entityrt("replay", "--all", "--json", app, status=1).stdout)
    assert [(each["entity"], each["number"]) for each in report["differences"]] == [("/order/1", 2), ("/order/2", 2)]


def test_what_a_handler_prints_stays_out_of_the_json(entityrt, changed):
    app = changed("    stock.items.upsert(", "    print('hello')\n    stock.items.upsert(")
    result = entityrt("replay", "/supplier/s", "--json", app)
    assert json.loads(result.stdout)["matches"]
    assert "hello" in result.stderr


def test_an_export_is_replayed_with_no_store(entityrt, traded, folder):
    entityrt("export", "/order/1", "bug.jsonl")
    (folder / "entityrt.db").unlink()
    assert entityrt("replay", "--from", "bug.jsonl").stdout == f"{UNCHECKED}\nMatch: 3 wakes replayed.\n"
    text = (folder / "bug.jsonl").read_text()
    assert "Match: 1 wake" in entityrt("replay", "/order/1/picker/p", "--from", "-", input=text).stdout
    assert "line 3" in entityrt("replay", "--from", "-", input="\n".join(text.split("\n")[:3])[:-5], status=1).stderr
    assert [file.name for file in folder.iterdir()] == ["bug.jsonl"]


def test_pdb_stops_in_the_handler_with_state_as_it_stood_and_again_where_it_raises(traded, launch):
    debugging = launch("replay", "/order/2/picker/p", "--wake", "1", "--pdb", stdin=subprocess.PIPE)
    printed, _ = debugging.communicate("p ctx.wake.payload\nc\np stock.items.get('pen')\nc\n")
    assert printed.index("picker()") < printed.index("'nib'") < printed.index("Item(key='pen', count=4)")
    assert debugging.returncode == 0


def test_breakpoint_works_and_quitting_leaves_no_traceback(changed, launch):
    app = changed("    if key not in stock.items:", "    breakpoint()\n    if key not in stock.items:")
    debugging = launch("replay", "/order/1/picker/p", app, stdin=subprocess.PIPE)
    printed, _ = debugging.communicate("p stock.items.get('pen')\nq\n")
    assert "Item(key='pen', count=5)" in printed
    assert "Traceback" not in printed


@pytest.mark.parametrize("words", [(), ("/order/1", "--all"), ("--all", "--wake", "1")])
def test_options_that_do_not_go_together_are_refused(entityrt, words):
    assert "Usage" in entityrt("replay", *words, status=2).stderr


@pytest.fixture
def debated(happen, monkeypatch):
    async def story(runtime):
        await runtime.call("/debate/tabs", "Tabs or \x1b[2J<i>spaces</i>?")

    happen(story, starter)
    monkeypatch.setenv("ENTITYRT_APP", "registry:registry")


def test_a_backtest_says_its_cost_and_gives_text_json_and_a_page(entityrt, debated, folder):
    before = (folder / "entityrt.db").read_bytes()
    line = ("replay", "--all", "--type", "debate", "--since", "9999w", "--limit", 5, "--rerun", "model")
    result = entityrt(*line, "--model", "test", "--html", "page.html", status=1)
    assert "expect to pay for 1 request." in result.stderr
    assert "+ success (no tool calls)" in result.stdout
    assert "\x1b" not in result.stdout
    assert result.stdout.endswith("1 wake run again: 0 same, 1 different, 0 stopped.\n")
    assert "&lt;i&gt;spaces" in (folder / "page.html").read_text("utf-8")
    report = json.loads(entityrt(*line, "--json").stdout)
    assert (report["verdicts"], report["wakes"][0]["replayed"]["requests"]) == ({"same": 1}, 1)
    for page in ("entityrt.db", "missing/page.html"):
        assert "--html" in entityrt(*line, "--html", page, status=2).stderr
    assert (folder / "entityrt.db").read_bytes() == before


def test_the_log_shows_what_is_new_in_each_request_and_in_full_all_of_it(entityrt, debated):
    brief, full = (entityrt("log", "/debate/tabs/worker/debate-pro", *more).stdout for more in ([], ["--full"]))
    assert (brief.count("instructions You are the pro side"), full.count("instructions You are the pro side")) == (1, 9)
    assert "user Topic: Tabs" in brief
    assert "\x1b" not in brief + full


def test_a_changed_prompt_is_a_diff_unless_inputs_are_ignored(entityrt, debated, monkeypatch):
    monkeypatch.setattr("registry.debate.ask", lambda ctx, prompt, instructions: ask(ctx, prompt, instructions="Rule."))
    assert '+ instructions: "Rule."' in entityrt("replay", "/debate/tabs", status=1).stdout
    assert UNCHECKED in entityrt("replay", "/debate/tabs", "--ignore-inputs").stdout
