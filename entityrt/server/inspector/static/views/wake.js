// One wake: its cause, its steps, what it wrote and how it ended.

import { h } from "../core/dom.js";
import { count, duration, instant, preview } from "../core/format.js";
import { linkHere, place } from "../core/place.js";
import { query } from "../core/queries.js";
import { isChosen, wakePlace } from "../core/activity.js";
import { asksAModel, backtestDialog } from "./backtest.js";
import { conversation } from "./conversation.js";
import { failure } from "./failures.js";
import { icon } from "./icons.js";
import { answered, badge, empty, name, sourceLink, time } from "./labels.js";
import { firstOf } from "./more.js";
import { replayDialog } from "./replay.js";
import { value } from "./values.js";

const MOST_LISTED = 200;

export function wakeDetails({ source, wakes }) {
  if (!place.wake) return empty("No wake chosen", "Click a bar in the timeline, or press j or k.");
  const entity = place.entity ?? source;
  const question = {
    source: entity,
    wake: place.wake,
    near: wakes.find(({ entity, id }) => isChosen(entity, id))?.offset,
  };
  return answered(
    query("wake", "wake", question, (stream) => stream === entity),
    describe,
  );
}

function describe(wake) {
  const section = (title, ...body) => h("section", h("h3", title), body);
  const listed = (items, show) => firstOf(`wake ${wake.id}`, items, MOST_LISTED, (shown) => shown.map(show));
  return h(
    "article.wake",
    { key: wake.id },
    h(
      "header",
      sourceLink(wake.entity),
      badge(wake.status),
      time(wake.started),
      h("small.muted", duration(instant(wake.ended) - instant(wake.started))),
      h(
        "button",
        { "data-key": "r", onclick: () => replayDialog(wake.entity, wake.id) },
        icon("replay"),
        "Replay wake",
      ),
      asksAModel(wake) && h("button", { onclick: () => backtestDialog(wake) }, "Try again"),
    ),
    wake.failures > 0 && h("p.muted", count(wake.failures, "failed attempt")),
    wake.trigger && section("Cause", cause(wake.trigger)),
    wake.error && section("Error", failure(wake.error, true)),
    wake.steps.length > 0 &&
      section(
        "Steps",
        listed(wake.steps, (each) => step(each, wake)),
      ),
    wake.writes.length > 0 &&
      section(
        "Writes",
        listed(wake.writes, (each) => write(each, wake)),
      ),
    wake.response != null && section("Response", value(wake.response)),
  );
}

const cause = ({ kind, type, payload, sender, sender_wake: wake }) => [
  h(
    "p.origin",
    kind === "child" ? "report" : kind.replace("_", " "),
    type && h("code", type),
    " from ",
    sender && wake
      ? h("a.source", { href: linkHere(wakePlace(sender, wake)) }, name(sender))
      : sender && sourceLink(sender),
    !sender && "outside",
  ),
  payload != null && h("blockquote", value(payload)),
];

function step({ name, path, depth, status, result, error, started, ended, args, request, answer }, wake) {
  const [start, whole] = [instant(wake.started), instant(wake.ended) - instant(wake.started)];
  const share = (when) => (whole > 0 ? Math.max(0, Math.min(1, (instant(when) - start) / whole)) * 100 : 0);
  return h(
    "details.step",
    { key: path, "data-status": status },
    h(
      "summary",
      h("code", { style: `--depth: ${depth}`, title: name }, name),
      h("span.track", h("span", { style: `left: ${share(started)}%; right: ${100 - share(ended ?? wake.ended)}%` })),
      h("time", ended ? duration(instant(ended) - instant(started)) : wake.status === "completed" ? "cancelled" : "…"),
    ),
    args != null && h(".given", h("h4", "Arguments"), value(args), !error && ended && h("h4", "Result")),
    (request || answer) && conversation({ path, request, answer }),
    error ? failure(error, true) : ended && !answer && value(result),
  );
}

const write = ({ stream, type, key, operation, value: row }, wake) =>
  h(
    "details.write",
    h(
      "summary",
      badge(operation),
      h("code", type),
      h("span.muted", preview(key, 40)),
      stream !== wake.entity && name(stream),
    ),
    value(row),
  );
