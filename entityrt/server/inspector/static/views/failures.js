// Runs that failed for good.

import { h } from "../core/dom.js";
import { link, scaleOf } from "../core/place.js";
import { query } from "../core/queries.js";
import { call, command } from "../core/server.js";
import { isWithin } from "../core/sources.js";
import { notify, open, order } from "./dialogs.js";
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
  const resume = () => order("retry", entity, { run, resume: true }, `The run of ${entity} goes on`);
  const title = "Go on from where it failed. No finished step is repeated.";
  const choices = [
    h("button.primary", { onclick: resume, title }, icon("send"), "Retry"),
    h("button", { onclick: () => startOverDialog(entity, run, trigger).catch(notify) }, "Start over…"),
  ];
  return h(
    "li",
    { key: `${entity} ${run}` },
    h(
      "header",
      h("a.source", { href: link({ source: entity, tab: "wake", wake }), title: entity }, name(entity)),
      time(when),
      wake && h("button", { onclick: () => replayDialog(entity, wake) }, icon("replay"), "Replay wake"),
      retried ? badge("idle", "sent again") : choices,
    ),
    trigger && h("blockquote", trigger.summary),
    failure(error, index === 0 && !retried),
  );
}

async function startOverDialog(entity, run, trigger) {
  const steps = await call("finished-steps", { source: entity, run, since: trigger?.offset ?? 0 });
  open({
    title: "Start this run from the top?",
    action: "Start over",
    destructive: steps.length > 0,
    body: [
      h("p", "Its questions are asked again, and the children that it spawned run again."),
      h("p", steps.length ? "These finished steps are repeated, with new idempotency keys:" : "It had finished no step."),
      h("ol", steps.map((step) => h("li", h("code", step)))),
    ],
    submit: () => command("retry", entity, { run }).then(() => `Sent again to ${entity}`),
  });
}

export const heldDialog = (url, error) =>
  open({
    title: "Resume the held wake?",
    action: "Resume",
    body: [failure(error, false), h("p", "It gets fresh attempts from where it stopped. No finished step is repeated.")],
    submit: () => command("resume", url).then(() => `Resumed ${url}`),
  });
