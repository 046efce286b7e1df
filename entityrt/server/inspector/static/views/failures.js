// Runs that failed for good.

import { h } from "../core/dom.js";
import { link, scaleOf } from "../core/place.js";
import { query } from "../core/queries.js";
import { isWithin } from "../core/sources.js";
import { order } from "./dialogs.js";
import { icon } from "./icons.js";
import { badge, empty, name, time } from "./labels.js";
import { leftOut } from "./more.js";
import { replayDialog } from "./replay.js";
import { traceback } from "./values.js";

/** The latest, of an entity and all below it, or with "", of the whole store. */
export function failuresUnder(source) {
  const question = { under: source || null, scale: scaleOf("failures") };
  return query(`failures ${source}`, "failures", question, (stream) => isWithin(stream, source));
}

export const failureList = ({ runs, more }) => [
  runs.length ? h("ol.failures", runs.map(failedRun)) : empty("No failures", "No run has failed for good."),
  more && leftOut("failures", "Older failures are not shown", h("code", "entityrt failures")),
];

export const failure = (error, isOpen) => [
  h("p.error", h("strong", error.type), " ", error.message),
  error.traceback && h("details", { open: isOpen }, h("summary.muted", "Traceback"), traceback(error.traceback)),
];

function failedRun({ entity, run, wake, time: when, trigger, error, retried }, index) {
  const retry = () => order("retry", entity, { run }, `Sent again to ${entity}`);
  return h(
    "li",
    { key: `${entity} ${run}` },
    h(
      "header",
      h("a.source", { href: link({ source: entity, tab: "wake", wake }), title: entity }, name(entity)),
      time(when),
      wake && h("button", { onclick: () => replayDialog(entity, wake) }, icon("replay"), "Replay wake"),
      retried ? badge("idle", "sent again") : h("button", { onclick: retry }, icon("send"), "Retry"),
    ),
    trigger && h("blockquote", trigger.summary),
    failure(error, index === 0 && !retried),
  );
}
