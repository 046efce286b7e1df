// A model request and its answer, written as a conversation.

import { h } from "../core/dom.js";
import { count, preview } from "../core/format.js";
import { expandable, firstOf } from "./more.js";

const LONGEST_TEXT = 1200;
const MOST_MESSAGES = 50;

/** Text as it is, and any other value as JSON. A long one is cut, with a button for the rest. */
export const prose = (content) =>
  expandable(preview(content, Infinity), LONGEST_TEXT, (shown) => h("p.prose", shown));

/** `request` is missing for a step that was recorded in storage format 1. */
export function conversation({ path, request, answer }) {
  const { instructions = [], tools = [], settings = [], messages = [] } = request ?? {};
  const latest = messages.findLastIndex(({ role }) => role === "user");
  const earlier = messages.slice(0, Math.max(latest, 0));
  const listed = (key, some) => firstOf(`${key} ${path}`, some, MOST_MESSAGES, (shown) => shown.map(message), "message");
  return h(
    ".conversation",
    !request && h("p.muted", "What was sent is not on record."),
    instructions.map((content) => message({ role: "instructions", content })),
    tools.length > 0 && folded(`${count(tools.length, "tool")}: ${tools.map(({ name }) => name).join(", ")}`, tools.map(tool)),
    settings.map((content) => message({ role: "settings", content })),
    earlier.length > 0 && folded(count(earlier.length, "earlier message"), listed("earlier", earlier)),
    listed("latest", messages.slice(earlier.length)),
    answer?.map((each) => message(each, "answer")),
  );
}

const folded = (summary, body) => h("details", h("summary.muted", summary), h(".conversation", body));

const tool = ({ name, description, parameters, native }) =>
  h(".speech", h("h4", h("code", name)), description && prose(description), prose(parameters ?? native));

function message({ role, tool: name, args, content, outcome }, kind) {
  const isAnswer = kind === "answer";
  const speaker = isAnswer && role === "assistant" ? "answer" : role;
  return h(
    ".speech",
    { "data-role": isAnswer ? "answer" : role },
    h("h4", speaker, args !== undefined && " calls", name && [" ", h("code", name)], outcome && ` (${outcome})`),
    prose(args ?? content ?? null),
  );
}
