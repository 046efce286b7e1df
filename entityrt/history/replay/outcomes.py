"""Sums up what a wake did, as recorded and in a backtest, and compares the two."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, Entry, call_label
from entityrt.entities.model.records import EntityCreated, InboxItem, Outcome, Timer
from entityrt.entities.wake.scope import Raised, Returned
from entityrt.history.conversations import answer_in, response_in, without_call_id
from entityrt.history.diffs import ABSENT
from entityrt.history.listing import Tokens
from entityrt.history.reader import LogReader
from entityrt.history.replay.backtest import BacktestWake
from entityrt.history.replay.compare import changed_error, differences_of
from entityrt.history.replay.effects import Finding, value_of
from entityrt.history.replay.verdicts import Kind, ReplayedWake, Verdict, WakeResult, WrittenRow
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, step_name, steps_of, written_events
from entityrt.log.events import Event, Record
from entityrt.state.schemas import RESERVED

_SENT = {InboxItem.TYPE: "message", Timer.TYPE: "timer", EntityCreated.TYPE: "spawn", Outcome.TYPE: "reply"}
_MEMORY = "agent:turn"
"""An agent's memory repeats the conversation with the model's name, ids and usage, so it would always differ."""
_NOT_RERUN = "The named steps inside {} did not run. Name the enclosing step too, or make it pure."
_OUTPUT_TOOL = "final_result"
"""How the names begin of the tools by which pydantic-ai takes a structured answer."""


async def judge(
    reader: LogReader, schemas: Schemas, trace: Trace, wake: BacktestWake, ending: Returned | Raised | None
) -> ReplayedWake:
    """Compare a wake that a backtest has run with its record."""
    results = [entry for entry, _ in trace.commits if entry.kind == "result"]
    effects = await written_events(reader, trace.url, trace.commits)
    old = await _result(schemas, trace.response, trace.error, results, effects)
    response = ending.response if isinstance(ending, Returned) else None
    error = wake.provider_failure or (ending.failure if isinstance(ending, Raised) else None)
    new = await _result(schemas, response, error, wake.results, wake.sandbox.written)

    stops: list[dict[str, Any]] = [
        {"step": without_call_id(step_name(call.step)), "args": None if call.input.in_pieces else call.input.values}
        for call in wake.unanswered
    ]
    verdict: Verdict
    findings: list[tuple[Kind, Finding]]
    if wake.provider_failure:
        verdict, findings = "failed", [("error", Finding(f"a model request failed: {error}"))]
    elif ending is None:
        verdict, findings = "stopped", []
        for call, stop in zip(wake.unanswered, stops, strict=True):
            label = call_label(call.step) if stop["step"].startswith("@") else f"step {stop['step']!r}"
            subject = f"it stops at {label}, which the record cannot answer"
            findings.append(("step", Finding(subject, ABSENT, ABSENT if stop["args"] is None else stop["args"])))
    else:
        verdict, findings = "different", list(_findings(old, new))
    differences = differences_of(trace, HANDLER, findings)
    return ReplayedWake(
        trace.url,
        trace.id,
        trace.number,
        "same" if verdict == "different" and not differences else verdict,
        differences,
        error,
        note=_NOT_RERUN.format(", ".join(map(repr, sorted(wake.not_rerun)))) if wake.not_rerun else "",
        steps=steps_of(trace),
        message=wake.item.outcome.response if wake.item.outcome else wake.item.payload,
        recorded=old,
        replayed=new,
        stopped_at=stops,
        steps_run=len(wake.rerun),
    )


async def _result(
    schemas: Schemas,
    response: Any,
    error: Failure | None,
    results: list[Entry],
    effects: Iterable[tuple[str, Event | Record]],
) -> WakeResult:
    said = [message for entry in results for message in answer_in(entry.value) or ()]
    calls = [{"tool": each["tool"], "args": each["args"]} for each in said if "args" in each]
    usage = [answer.get("usage") or {} for entry in results if (answer := response_in(entry.value))]
    tokens = Tokens(
        sum(each.get("input_tokens", 0) for each in usage), sum(each.get("output_tokens", 0) for each in usage)
    )
    rows: dict[tuple[str, str, str], Any] = {}
    inserted: dict[tuple[str, str, str], bool] = {}
    sent = []
    for stream, effect in effects:
        if effect.type in _SENT and effect.data:
            value = value_of(effect.type, effect.data)
            sent.append({"to": stream, **value, "kind": value.get("kind", _SENT[effect.type])})
        elif not effect.type.startswith(RESERVED) and effect.type != _MEMORY:
            row = stream, await schemas.collection(stream, effect.type), effect.key
            rows[row] = value_of(effect.type, effect.data) if effect.data else None
            inserted.setdefault(row, effect.op == "insert")
    written = [WrittenRow(*row, value) for row, value in rows.items() if value is not None or not inserted[row]]
    calls = [call for call in calls if not call["tool"].startswith(_OUTPUT_TOOL)]
    return WakeResult(response, error, calls, written, sent, len(usage), tokens)


def _findings(old: WakeResult, new: WakeResult) -> Iterator[tuple[Kind, Finding]]:
    if old.error or new.error:
        yield "error", changed_error("the handler", old.error, new.error)
    if not new.error:
        yield "response", Finding("the response differs", old.response, new.response)
    if _in_any_order(old.tool_calls) != _in_any_order(new.tool_calls):
        yield "step", Finding("the tool calls differ", old.tool_calls, new.tool_calls)
    before, after = ({row.label: row.value for row in result.rows} for result in (old, new))
    for label in before | after:
        yield "effect", Finding(f"{label} differs", before.get(label, ABSENT), after.get(label, ABSENT))
    if _in_any_order(old.sent) != _in_any_order(new.sent):
        yield "effect", Finding("what it sends differs", old.sent, new.sent)


def _in_any_order(values: list[Any]) -> list[str]:
    return sorted(json.dumps(value, sort_keys=True) for value in values)
