"""Renders a replay's report as one HTML page, with the record and today's run side by side. The page has no script."""

import json
import re
from collections.abc import Callable, Iterable
from difflib import SequenceMatcher
from html import escape
from typing import Any

from entityrt.history.replay.verdicts import ReplayedWake, WakeResult, tokens_text

_MOST_WORDS_COMPARED = 4000
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark; --line: #8884; --muted: light-dark(#5b6270, #a0a7b4); }
body { max-width: 1280px; margin: 32px auto; padding: 0 20px; font: 14px/1.5 system-ui, sans-serif; }
h1 { font-size: 20px; } p { margin: 4px 0; color: var(--muted); }
details { margin-top: 14px; border: 1px solid var(--line); border-radius: 8px; }
summary { padding: 9px 14px; font-weight: 600; cursor: pointer; overflow-wrap: anywhere; }
table { width: 100%; border-collapse: collapse; table-layout: fixed; }
col:first-child { width: 110px; }
th, td { padding: 7px 14px; border-top: 1px solid var(--line); text-align: left; vertical-align: top; }
th { color: var(--muted); font-weight: 500; } td { white-space: pre-wrap; overflow-wrap: anywhere; }
del, ins { border-radius: 3px; text-decoration: none; } del { background: #e5484d38; } ins { background: #30a46c38; }
.verdict { margin-right: 8px; padding: 2px 9px; border-radius: 10px; background: #8883; font-size: 12px; }
.same, .match { background: #30a46c38; } .different { background: #f5a62348; } .failed { background: #e5484d48; }
"""


def render(summary: str, remarks: Iterable[str], wakes: Iterable[ReplayedWake]) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in remarks)
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(summary)}</title>'
        f'<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<style>{_STYLE}</style><h1>{escape(summary)}</h1>{notes}\n{''.join(map(_wake, wakes))}</html>\n"
    )


def _wake(wake: ReplayedWake) -> str:
    rows = [_across("Note", wake.note)] if wake.note else []
    if wake.message is not None:
        rows.append(_across("Message", _text(wake.message)))
    if wake.recorded or wake.differences:
        rows.append("<tr><td></td><th>Recorded</th><th>Now</th></tr>")
    if wake.recorded and wake.replayed:
        for label, show in PARTS.items():
            old, new = show(wake.recorded), show(wake.replayed)
            if label == "Response" and wake.verdict == "stopped":
                stops = "\n".join(f"{stop['step']} {_text(stop['args'])}" for stop in wake.stopped_at)
                rows.append(_row(label, escape(old), f"<b>Stopped. It would have called:</b>\n{escape(stops)}"))
            elif old or new:
                rows.append(_row(label, *((escape(old), escape(new)) if label == "Tokens" else _marked(old, new))))
    else:
        for difference in wake.differences:
            rows.append(_across(difference.kind.title(), difference.subject))
            rows += (_row(each.path, *_marked(_text(each.before), _text(each.after))) for each in difference.fields)
    return (
        f"<details{'' if wake.verdict in ('same', 'match') else ' open'}><summary>"
        f'<span class="verdict {wake.verdict}">{wake.verdict}</span>{escape(wake.entity)}, wake {wake.number}</summary>'
        f"<table><col><col><col>{''.join(rows)}</table></details>\n"
    )


def _text(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _lines(values: Iterable[Any]) -> str:
    return "\n".join(map(_text, values))


PARTS: dict[str, Callable[[WakeResult], str]] = {
    "Response": lambda result: _text(result.response),
    "Error": lambda result: str(result.error or ""),
    "Tool calls": lambda result: _lines(f"{call['tool']} {_text(call['args'])}" for call in result.tool_calls),
    "Rows": lambda result: _lines(f"{row.label}: {_text(row.value) or 'deleted'}" for row in result.rows),
    "Sent": lambda result: _lines(result.sent),
    "Tokens": lambda result: tokens_text(result.tokens),
}
"""The parts of a wake's result that a backtest shows, each with the function that gives it as text."""


def _row(label: str, old_html: str, new_html: str) -> str:
    return f"<tr><th>{escape(label)}</th><td>{old_html}</td><td>{new_html}</td></tr>"


def _across(label: str, text: str) -> str:
    return f'<tr><th>{escape(label)}</th><td colspan="2">{escape(text)}</td></tr>'


def _marked(old: str, new: str) -> tuple[str, str]:
    """Two texts as HTML, with the words that differ marked. Texts with little in common are marked whole."""
    before, after = re.findall(r"\s*\S+|\s+", old), re.findall(r"\s*\S+|\s+", new)
    if old == new:
        return escape(old), escape(new)
    matcher = SequenceMatcher(None, before, after)
    if len(before) + len(after) > _MOST_WORDS_COMPARED or matcher.ratio() < 0.5:
        return _tagged("del", before), _tagged("ins", after)
    spans = matcher.get_opcodes()
    return (
        "".join(_tagged("" if change == "equal" else "del", before[a:b]) for change, a, b, _, _ in spans),
        "".join(_tagged("" if change == "equal" else "ins", after[a:b]) for change, _, _, a, b in spans),
    )


def _tagged(tag: str, words: list[str]) -> str:
    text = escape("".join(words))
    return f"<{tag}>{text}</{tag}>" if tag and text else text
