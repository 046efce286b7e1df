"""Files come as editors, shells and other systems save them."""

import codecs
import json

import pytest

from tests.cli.reading import ask, said, urls

VALUE = {"name": "Zoë 🦆\u2028", "lines": "one\ntwo"}

FORMS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 with no bom": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines around": lambda text: f"\n\n{text}\n \n".encode(),
    "no last newline": lambda text: text.removesuffix("\n").encode(),
}
in_each_form = pytest.mark.parametrize("save", FORMS.values(), ids=FORMS)


@in_each_form
def test_messages_and_args_read_the_same(entityrt, folder, save):
    document = save(json.dumps(VALUE, indent=2, ensure_ascii=False) + "\n")
    (folder / "value.json").write_bytes(document)
    entityrt("send", "/echo/a", "--file", "value.json")
    entityrt("send", "/echo/a", "-", "--json-input", input=document)
    entityrt("spawn", "echo", "b", "@value.json")
    entityrt("run", "/echo/a", "-", input=save("Zoë\n\nand me\n"))
    assert said("/echo/a") == [VALUE, VALUE, "Zoë\n\nand me"]
    assert ask("entity", "/echo/b").args == VALUE


def test_piped_json_is_the_message_with_no_dash(entityrt):
    entityrt("send", "/echo/a", "--json-input", input=b'{"n": 1}')
    entityrt("run", "/echo/a", "--json-input", input='{"n": 2}'.encode("utf-16"))
    assert "no unfinished run" in entityrt("run", "/echo/a", "--json-input", input=b"").stderr
    for malformed in (b'{\n"n": yes}', b'{\n"n": "\xe9"}'):
        assert "line 2" in entityrt("send", "/echo/a", "--json-input", input=malformed, status=1).stderr
    assert said("/echo/a") == [{"n": 1}, {"n": 2}]


def test_sending_no_message_says_that_stdin_was_not_read(entityrt):
    assert "from stdin, write -" in entityrt("send", "/echo/a", input=b"Hello").stderr


@pytest.fixture
def export(entityrt):
    entityrt("run", "/echo/a", json.dumps(VALUE), "--json-input", "--store", "source.db")
    return entityrt("export", "/echo/a", "--store", "source.db").stdout


@in_each_form
def test_an_export_reads_the_same(entityrt, export, save):
    entityrt("import", "-", input=save(export.replace("\n", "\n\n", 2)))
    assert entityrt("export", "/echo/a").stdout == export


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda lines: lines[:4], "line 4: the file ends here"),
        (lambda lines: [*lines[:4], lines[4][:30]], "line 5: it is cut off"),
        (lambda lines: [*lines[:2], b"Hello\n", *lines[3:]], "line 3: it is not JSON"),
        (lambda lines: [*lines[:3], *lines[4:]], "line 4: it has offset 3"),
        (lambda lines: [*lines[:3], lines[3].replace(b'"txid"', b'"txd"'), *lines[4:]], "line 4: it should be event 2"),
        (lambda lines: [line.replace("ë".encode(), b"\xeb") for line in lines], "line 3: it is not UTF-8"),
        (
            lambda lines: [lines[0].replace(b'"version":2', b'"version":3'), *lines[1:]],
            "line 1: the export has version",
        ),
        (lambda lines: lines[1:], "line 1: this is not how an export begins"),
        (lambda lines: lines * 2, "after the export's end"),
        (lambda lines: [], "is empty"),
    ],
)
def test_a_damaged_export_names_the_line_and_imports_nothing(entityrt, folder, export, damage, cause):
    (folder / "bug.jsonl").write_bytes(b"".join(damage(export.encode().splitlines(keepends=True))))
    entityrt("run", "/echo/other", "x")
    assert cause in entityrt("import", "bug.jsonl", status=1).stderr
    assert urls() == ["/echo/other"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{\n"a": 1,\n"b": ', "cut off"),
        (b'{\n"a": 1,\n"b": yes}', "line 3"),
        (b'{\n"a": "\xe9"}', "line 2"),
        (b"", "empty"),
    ],
)
def test_a_malformed_message_names_the_line_and_is_not_sent(entityrt, folder, content, cause):
    (folder / "value.json").write_bytes(content)
    assert cause in entityrt("send", "/echo/a", "--file", "value.json", status=1).stderr
    assert not (folder / "entityrt.db").exists()
