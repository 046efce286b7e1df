"""Reading what people give us."""

import io

import pytest

from entityrt import BadExport
from entityrt.history.archive import open_export
from entityrt.history.archive.files import json_in, read_lines


class Terminal(io.BytesIO):
    """It has had one Ctrl-D. A real one would wait for another."""

    has_ended = False

    def isatty(self):
        return True

    def read(self, size):
        assert not self.has_ended
        data = super().read(size)
        self.has_ended = len(data) < size
        return data


@pytest.mark.parametrize("typed", ["no\n", "Dear all, here is more than a few bytes.\n"])
def test_one_ctrl_d_ends_what_is_typed(typed):
    assert list(read_lines(Terminal(typed.encode()))) == [(1, typed)]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ('{"name": "Zoë",\n "café": NaN}', "line 2 column .*, where it has 'NaN}'"),
        ("// An order\n{}", "line 1 column 1, where it has '// An order'"),
        ("```json\n{}\n```", "where it has '```json'"),
        ('{"name": "Zo', "it is cut off"),
    ],
)
def test_what_is_not_json_is_quoted(text, told):
    with pytest.raises(ValueError, match=told):
        json_in(text)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ('[\n{"entityrt": "export"}\n]', "line 1: it begins a JSON array"),
        ('{"entityrt": "export", "version": "1", "url": "/a/b", "types": {}}', "version: Input should be a valid int"),
    ],
)
async def test_an_export_that_a_tool_has_reshaped_is_refused_for_the_true_cause(text, told):
    with pytest.raises(BadExport, match=told):
        async with open_export(io.BytesIO(text.encode())):
            pass
