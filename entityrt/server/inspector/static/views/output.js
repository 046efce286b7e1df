// The Output tab: each wake's message, the events that it emitted, and its response.

import { h } from "../core/dom.js";
import { count, preview, short } from "../core/format.js";
import { linkHere, scaleOf } from "../core/place.js";
import { query } from "../core/queries.js";
import { isDb, isWithin } from "../core/sources.js";
import { loadAround, wakePlace } from "../core/activity.js";
import { icon } from "./icons.js";
import { answered, badge, empty, name, time } from "./labels.js";
import { expandable, firstOf, leftOut } from "./more.js";
import { value } from "./values.js";

const TEXT = "agent:text";
const USAGE = "agent:usage";
const CALL = "agent:tool_call";
const RESULT = "agent:tool_result";
const WAIT = "entityrt:wait";
const LINES = 60;
const MESSAGE_LENGTH = 200;

let isAtEnd = true;

export function output({ source, lanes, wakes, at, timeline, hiddenBelow, hiddenNeighbours }) {
  if (!timeline.data) return null;
  const hasOutput = (stream) => !isDb(stream) && (isDb(source) || isWithin(stream, source));
  const sources = lanes.map((lane) => lane.source).filter(hasOutput);
  const hidden = hiddenBelow + hiddenNeighbours.filter(hasOutput).length;
  const question = { sources, at, scale: scaleOf("output") };
  const transcript = query(`output ${source}`, "output", question, (stream) => sources.includes(stream));
  const open = new Set(wakes.filter((wake) => wake.status === "unfinished").map((wake) => wake.id));
  return answered(transcript, ({ wakes: turns, earlier }) => {
    const goBack = h("button.chip", { onclick: () => loadAround(earlier) }, "Go back to it");
    const others = `The output of ${count(hidden, "more entity", "more entities")} is not shown`;
    return h(
      ".output",
      hidden > 0 && leftOut("lanes", others, "Open them from the tree."),
      earlier !== null && leftOut("output", "Earlier output is not shown", goBack),
      turns.length
        ? h(
            "ol.transcript",
            { tabindex: 0, "aria-label": "Output", onscroll: notePlace, drawn: followEnd },
            turns.map((each) => turn(each, open.has(each.wake))),
          )
        : empty("No output", "Messages, responses, an agent's text and all that a handler emits appear here."),
    );
  });
}

function notePlace({ target }) {
  isAtEnd = target.scrollTop + target.clientHeight >= target.scrollHeight - 24;
}

function followEnd(node, isNew) {
  if (isNew || isAtEnd) node.scrollTop = node.scrollHeight;
}

function turn({ entity, wake, time: began, message, lines, outcome, is_cut: isCut }, isOpen) {
  const tokens = lines
    .filter((line) => line.type === USAGE)
    .reduce((sum, { value }) => sum + value?.input_tokens + value?.output_tokens, 0);
  const isRepeat = lines.findLast((line) => line.type === TEXT)?.value === outcome?.response;
  return h(
    "li.turn",
    { key: `${entity} ${wake}`, class: isOpen && !outcome && "open" },
    h(
      "header",
      h("a.source", { href: linkHere(wakePlace(entity, wake)), title: "Show this wake" }, name(entity)),
      tokens > 0 && h("small.muted", `${short(tokens)} tokens`),
      time(began),
    ),
    message && h("blockquote", message.type && h("code", message.type, " "), payload(message)),
    isCut && h("p.muted", "The start of this wake's output is not shown."),
    // The latest lines are the ones to keep in sight, so the list is cut from its start.
    firstOf(`lines ${wake}`, lines.filter(isShown).reverse(), LINES, (shown) =>
      shown.reverse().map((each) => line(each, lines)),
    ).reverse(),
    outcome?.error && h("p.ending", badge(outcome.status), " ", `${outcome.error.type}: ${outcome.error.message}`),
    outcome?.response != null && !isRepeat && h(".ending", badge("completed", "response"), value(outcome.response)),
  );
}

const payload = (message) => expandable(preview(message.payload, Infinity), MESSAGE_LENGTH, (text) => text);

/** Usage is totalled in the header, and a tool's result is shown with its call. */
const isShown = ({ type }) => type !== USAGE && type !== RESULT;

function line({ type, value: said, superseded }, lines) {
  const props = superseded ? { class: "superseded", title: "From an attempt that was cut off or failed" } : {};
  if (type === TEXT) return h("p.said", props, preview(said, Infinity));
  if (type === WAIT) return h("p.waited", icon("wait"), h("strong", said.verb), h("span", said.text));
  const isCall = type === CALL && said?.tool;
  const ending = isCall && lines.findLast((other) => other.type === RESULT && other.value?.id === said.id)?.value;
  return h(
    "details.emitted",
    props,
    h(
      "summary",
      icon(isCall ? "tool" : "send"),
      h("code", { class: ending?.error && "removed" }, preview(isCall ? said.tool : type)),
      h("span.muted", preview(isCall ? said.args : said, 160)),
    ),
    value(
      isCall ? { args: said.args, ...(ending?.error ? { error: ending.error } : { result: ending?.result }) } : said,
    ),
  );
}
