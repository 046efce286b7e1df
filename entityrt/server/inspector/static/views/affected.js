// The wakes that one write has reached. The address names the write, so they stay highlighted while the user looks around.

import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { memoized } from "../core/frames.js";
import { linkHere, place } from "../core/place.js";
import { query } from "../core/queries.js";
import { wakePlace } from "../core/activity.js";
import { answered, badge, name } from "./labels.js";
import { firstOf } from "./more.js";

const MOST_SHOWN = 50;
const DEEPEST = 8;

/** The write that is being traced, or null. */
function traced() {
  try {
    const [source, collection, key, offset] = JSON.parse(place.affected);
    return { source, collection, key, offset };
  } catch {
    return null;
  }
}

/** A trace replays wakes, so it is not repeated as the store grows. */
function trace() {
  const answer = traced() && query("affected", "affected", traced());
  return answer?.current ? answer : {};
}

const indexed = memoized(
  (found) => found && new Map(found.wakes.map((it) => [`${it.entity} ${it.wake}`, it.possible ? "possible" : "yes"])),
);

/** "yes" or "possible" by `${entity} ${wake}`, or undefined if nothing is traced. */
export const affectedWakes = () => indexed(trace().data);

/** For the timeline's heading: what is highlighted, and a way to stop that. */
export function highlightNotice() {
  if (!trace().data) return null;
  const { source, collection, key } = traced();
  const text = `${key} reached ${count(trace().data.wakes.length, "wake")}`;
  return h(
    "span.highlight",
    h("a", { href: linkHere({ tab: "why", of: source, collection, key }), title: text }, text),
    h("a.link", { href: linkHere({ affected: null }) }, "Clear"),
  );
}

/** Under a write in Why: a link that traces it, or the tree of what it reached. */
export function reachOf(source, collection, key, offset) {
  const affected = JSON.stringify([source, collection, key, offset]);
  if (place.affected !== affected) return h("a.link", { href: linkHere({ affected }) }, "What did it reach?");
  return h(".reach", answered(trace(), tree) ?? h("p.muted", "Replaying the wakes that could have read it…"));
}

const tree = ({ summary, notes, wakes }) => [
  h("p", h("strong", summary)),
  notes.map((note) => h("p.muted", note)),
  firstOf("affected", wakes, MOST_SHOWN, (shown) => h("ol", shown.map(reached)), "wake"),
];

const reached = ({ entity, wake, number, depth, reason, possible, actions }) =>
  h(
    "li",
    { key: `${entity} ${wake}`, style: `--depth: ${Math.min(depth, DEEPEST)}`, class: possible && "possible" },
    h(
      "header",
      h("a.source", { href: linkHere(wakePlace(entity, wake)), title: "Show this wake" }, name(entity)),
      number && h("small.muted", `wake ${number}`),
      possible && badge("parked", "possible"),
    ),
    h("p", { title: reason }, reason),
    actions.map(([verb, rest]) => h("p", { title: rest }, h("span.muted", `${verb} `), rest)),
  );
