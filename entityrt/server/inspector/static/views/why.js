// Every write to a row, each with the chain of wakes that led to it.

import { h } from "../core/dom.js";
import { count, preview } from "../core/format.js";
import { linkHere, place, scaleOf } from "../core/place.js";
import { query } from "../core/queries.js";
import { wakePlace } from "../core/activity.js";
import { reachOf } from "./affected.js";
import { answered, badge, empty, name, time } from "./labels.js";
import { leftOut } from "./more.js";
import { fieldChanges, value } from "./values.js";

const ORIGINS = { outside: "From outside", gone: "What came before is gone", cut: "The chain goes on" };

export function why({ source, at }) {
  const { of = source, collection, key } = place;
  if (collection === undefined || key === undefined) {
    return empty("No row chosen", "Click a row to see each write to it, and what led to that.");
  }
  const question = { source: of, collection, key, at, scale: scaleOf("why") };
  const writes = query("why", "why", question, (stream) => stream === of);
  if (writes.data === null) return empty("Not written yet", "The first write to this row comes after the slider.");
  return answered(writes, (found) => history(found, at));
}

const history = ({ source, collection, key, writes, earlier, history_begins: begins }, at) =>
  h(
    "article.why",
    { key: `${collection} ${key}` },
    h("header", h("h3", collection), h("code", key), h("small.muted", count(writes.length + earlier, "write"))),
    at !== null && h("p.left-out", "Any writes after the slider are not shown."),
    writes.toReversed().map((each, index) => write(each, index, reachOf(source, collection, key, each.offset))),
    earlier > 0 && leftOut("why", `${count(earlier, "older write")} not shown`, "Move the slider back to see them."),
    begins !== null && h("p.muted", `History before offset ${begins} was pruned.`),
  );

const write = ({ offset, time: when, operation, value: row, fields, step, chain, origin }, index, reach) =>
  h(
    "section",
    { key: offset },
    h("header", badge(operation), step && h("code.muted", step), time(when)),
    operation === "insert" ? value(row) : operation === "update" && fieldChanges(fields),
    operation === "update" && h("details.whole", h("summary.muted", "The whole row"), value(row)),
    reach,
    h(
      "details",
      { open: index === 0 },
      h("summary.muted", `Because of ${count(chain.length, "wake")}`),
      h("ol.chain", chain.map(link), h("li.muted", ORIGINS[origin])),
    ),
  );

const gist = ({ kind, payload, summary }) =>
  payload === null ? summary : `${kind === "child" ? "report" : kind}: ${preview(payload, 160)}`;

const link = ({ entity, wake, trigger, received }) =>
  h(
    "li",
    h("a.source", { href: linkHere(wakePlace(entity, wake)), title: "Show this wake" }, name(entity)),
    trigger && h("p.muted", { title: trigger.summary }, gist(trigger)),
    received.map((message) => h("p.muted", { title: message.summary }, `received ${gist(message)}`)),
  );
