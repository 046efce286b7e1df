"""The commands that only read."""

import json
import re
import subprocess
import sys

import pytest

from tests.history import shop

READING = [
    ("types",),
    ("ps",),
    ("log", "/order/1", "--tree"),
    ("state", "db:stock"),
    ("diff", "db:stock", "2", "4"),
    ("why", "db:stock", "items", "pen"),
    ("failures",),
]


def words_of(result):
    return [line.split() for line in result.stdout.splitlines()]


@pytest.mark.parametrize("words", READING, ids=lambda words: words[0])
def test_each_needs_no_app_prints_json_on_request_and_changes_nothing(entityrt, traded, folder, monkeypatch, words):
    monkeypatch.delenv("ENTITYRT_APP")
    stored = (folder / "entityrt.db").read_bytes()
    assert entityrt(*words).stdout
    assert [json.loads(line) for line in entityrt(*words, "--json").stdout.splitlines()]
    assert "There is no store at missing.db" in entityrt(*words, "--store", "missing.db", status=1).stderr
    assert [(file.name, file.read_bytes()) for file in folder.iterdir()] == [("entityrt.db", stored)]


def test_types_shows_fields_from_the_store_or_with_no_store_from_the_app(entityrt, happen, folder):
    assert "picker" in entityrt("types", "--app", "tests.history.shop").stdout
    assert not list(folder.iterdir())
    happen(shop.trade)
    assert "system_prompt: string, shared_db: object | null = null" in entityrt("types").stdout


def test_ps_draws_the_tree_with_status_and_tokens(entityrt, traded):
    rows = [[word for word in row if not re.fullmatch(r"in|ago|\d+[dhms]", word)] for row in words_of(entityrt("ps"))]
    assert rows[1:5] == [
        ["/order/1", "idle", "0", "15"],
        ["└─", "/order/1/picker/p", "idle", "0", "15", "aisle=3"],
        ["/order/2", "idle", "0"],
        ["└─", "/order/2/picker/p", "failed", "0", "aisle=3"],
    ]


def test_ps_filters_and_pages(entityrt, traded):
    first = entityrt("ps", "--tag", "aisle=3", "--type", "picker", "--limit", 1)
    assert [row[0] for row in words_of(first)] == ["ENTITY", "/order/1/picker/p"]
    second = entityrt("ps", "--tag", "aisle=3", *first.stderr.split()[-2:])
    assert [row[0] for row in words_of(second)] == ["ENTITY", "/order/2/picker/p"]
    assert entityrt("ps", "--status", "paused").stderr == "No entities.\n"


def test_ps_loads_no_heavy_library(traded):
    program = "import sys; from entityrt.cli import main; main(['ps'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pydantic_ai", "starlette", "rich", "structlog", "jsonschema", "tests.history.shop"} & set(loaded)


def test_state_and_diff_show_rows_at_any_offset(entityrt, traded):
    assert words_of(entityrt("state", "db:stock"))[-3:] == [["key", "count"], ["pen", "4"], ["ink", "2"]]
    assert words_of(entityrt("state", "db:stock", "--at", 2))[-2:] == [["key", "count"], ["pen", "5"]]
    assert entityrt("diff", "db:stock", 3, 4).stdout.splitlines()[1:] == ["update items 'pen'", "  count: 5 → 4"]


def test_why_follows_a_write_back_to_the_outside(entityrt, traded):
    assert entityrt("why", "db:stock", "items", "pen").stdout.splitlines()[-5:] == [
        "  count: 5 → 4",
        "  by wake 1 of /order/1/picker/p, in step pick",
        '       on message from /order/1: "pen"',
        "  ← wake 1 of /order/1",
        '       on message from outside: "pen"',
    ]


def test_failures_has_the_traceback_and_commands_that_work(entityrt, traded):
    text = entityrt("failures").stdout
    assert 'raise Fatal(f"nothing called {key}")' in text
    debug = re.search(r"debug: entityrt (.*) --pdb", text)[1].split()
    assert "It fails as recorded." in entityrt(*debug).stdout
    entityrt(*re.search(r"retry: entityrt (.*)", text)[1].split())
    assert "it has been sent again" in entityrt("failures").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("log", "/ordr/1"), "Did you mean /order/1"),
        (("ps", "--parent", "/ordr/1"), "Did you mean /order/1"),
        (("state", "order"), "is not an entity URL"),
        (("state", "db:stock", "--at", "9"), "from 1 to 4"),
        (("log", "db:stock", "--from", "9"), "from 1 to 4"),
        (("diff", "db:stock", "1", "noon"), "neither an offset nor a time"),
        (("why", "db:stock", "item", "pen"), "Did you mean 'items'"),
        (("replay", "db:stock"), "is not an entity URL"),
        (("replay", "/order/1", "--wake", "9"), "from 1 to 2"),
    ],
)
def test_a_mistake_gets_one_line_with_the_way_out(entityrt, traded, words, message):
    (line,) = entityrt(*words, status=1).stderr.splitlines()
    assert message in line


@pytest.mark.parametrize("as_json", [(), ("--json",)], ids=["text", "json"])
def test_stored_text_stays_text(entityrt, happen, as_json):
    nasty = "\x1b[2J\x9b31m\u202e[bold]x[/bold]\r"
    url = f"/order/{nasty}".replace("[/", "[")

    async def story(runtime):
        await runtime.call("/supplier/s", {"key": nasty, "count": 1})
        await runtime.call(url, nasty)
        await runtime.call(url + "2", nasty + "?")

    happen(story)
    for words in [
        ("ps",),
        ("log", url, "--tree"),
        ("state", "db:stock"),
        ("diff", "db:stock", 0),
        ("why", "db:stock", "items", nasty),
        ("failures",),
        ("replay", url, "--tree", "--app", "tests.history.shop"),
    ]:
        printed = entityrt(*words, *as_json).stdout_bytes.decode()
        assert "[bold]x[" in printed
        assert not set("\x1b\x9b\u202e\r") & set(printed)
