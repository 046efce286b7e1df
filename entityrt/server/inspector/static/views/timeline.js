// A lane for each entity and db. Bars are wakes, arrows are their causes, diamonds are writes to rows, and
// rings are what happened to waits.

import { axisOf } from "../core/axis.js";
import { h } from "../core/dom.js";
import { clock, count, duration } from "../core/format.js";
import { memoized, reactive } from "../core/frames.js";
import { adjust, place, visit } from "../core/place.js";
import { isWithin, lineage } from "../core/sources.js";
import { isChosen, wakePlace } from "../core/activity.js";
import { affectedWakes, highlightNotice } from "./affected.js";
import { iconButton } from "./icons.js";
import { card, mark, sourceLink } from "./labels.js";
import { leftOut } from "./more.js";

/** These two are also in timeline.css. */
const [LANE, HEADER] = [34, 24];
const BEND = 6;
const LEGEND = { spawn: "spawn", message: "message", child: "report", write: "write", wait: "wait" };

const chart = reactive({ room: 800 });
let shown = {};

export function timeline(activity) {
  const { lanes, at, source, summaries } = activity;
  const axis = axisFor(lanes, chart.room);
  const cursor = at === null ? null : axis.at(at);
  const label = (lane) =>
    h(
      ".lane",
      { key: lane.source, style: `--depth: ${depth(lane.source, source)}` },
      mark(lane.source, summaries[lane.source]?.status),
      sourceLink(lane.source),
    );
  return card(
    "timeline",
    "Timeline",
    tools(activity),
    h(
      ".chart",
      { drawn: (node, isNew) => follow(node, isNew, axis.width, cursor) },
      h(".lanes", activity.timeline.data ? lanes.map(label) : h(".lane.muted", "Loading…")),
      h(
        ".plot",
        { style: `width: ${axis.width}px` },
        plot(lanes, axis, affectedWakes(), place.entity, place.wake),
        cursor !== null && h(".future", { style: `left: ${cursor}px` }),
      ),
    ),
  );
}

const axisFor = memoized(axisOf);

const depth = (source, root) => (isWithin(source, root) ? lineage(source).length - lineage(root).length : 0);

const choose = (entity, { id, status, end }) =>
  visit({ ...wakePlace(entity, id), at: status === "unfinished" ? null : end.txid });

function tools({ lanes, wakes, until, hiddenBelow, hiddenNeighbours }) {
  const hidden = hiddenBelow + hiddenNeighbours.length;
  const index = wakes.findIndex((wake) => isChosen(wake.entity, wake.id));
  const step = (name, label, key, wake) =>
    iconButton(name, label, { "data-key": key, disabled: !wake, onclick: () => choose(wake.entity, wake) });
  const earlier = Math.max(...lanes.map((lane) => lane.earlier ?? 0));
  return [
    highlightNotice(),
    hidden > 0 && leftOut("lanes", `${count(hidden, "more lane")} not shown`, "Open them from the tree."),
    earlier > 0 && h("button.chip", { onclick: () => visit({ until: earlier, around: null, at: null }) }, "Earlier"),
    until !== null && h("button.chip", { onclick: () => visit({ until: null, around: null, at: null }) }, "Latest"),
    h(
      "ul.legend",
      Object.entries(LEGEND).map(([kind, text]) => h("li", { "data-kind": kind }, text)),
    ),
    step("left", "Previous wake", "k", index < 0 ? wakes.at(-1) : wakes[index - 1]),
    step("chevron", "Next wake", "j", wakes[index + 1]),
  ];
}

const plot = memoized((lanes, axis, affected) => {
  const rows = new Map(lanes.map((lane, index) => [lane.source, HEADER + (index + 0.5) * LANE]));
  const height = HEADER + lanes.length * LANE;
  const each = (part, draw) => lanes.map((lane) => lane[part].map((item) => draw(item, lane.source, rows, axis)));
  const tick = ({ x, time }) => h("time", { style: `left: ${x}px` }, clock(time, { precise: true }));
  return h(
    "div",
    { style: `height: ${height}px` },
    h(
      "svg",
      { width: axis.width, height, "aria-hidden": true },
      h("path.grid", { d: axis.ticks.map(({ x }) => `M${x + 0.5} ${HEADER}V${height}`).join("") }),
      each("changes", writing),
      each("wakes", arrow),
    ),
    h(".ticks", axis.ticks.map(tick)),
    each("wakes", (...drawn) => bar(...drawn, affected)),
    each("changes", diamond),
    each("waits", ring),
  );
});

function bar(wake, entity, rows, axis, affected) {
  const [start, end] = axis.span(wake);
  const label = wake.cause?.label || "wake";
  const took = wake.status === "completed" ? `in ${duration(wake.end.time - wake.start.time)}` : "";
  return h(
    "button.bar",
    {
      key: `${entity} ${wake.id}`,
      style: `left: ${start}px; width: ${end - start}px; top: ${rows.get(entity)}px`,
      title: `${label}\n${wake.status} ${took}`,
      "data-status": wake.status === "completed" && wake.failures ? "retrying" : wake.status,
      "data-affected": affected && (affected.get(`${entity} ${wake.id}`) ?? "no"),
      "aria-pressed": isChosen(entity, wake.id),
      disabled: wake.status === "queued",
      tabindex: -1,
      onclick: () => choose(entity, wake),
    },
    h("span", label),
  );
}

function arrow(wake, entity, rows, axis) {
  if (!wake.cause) return null;
  const { kind, sender, at } = wake.cause;
  const [x, y] = [axis.at(at.txid), rows.get(entity)];
  const tip = axis.span(wake)[0] - 1;
  const from = rows.get(sender) ?? y;
  const bend = Math.max(0, Math.min(BEND, tip - x - 4));
  const line = from === y ? `M${x} ${y}` : `M${x} ${from}V${y - Math.sign(y - from) * bend}Q${x} ${y} ${x + bend} ${y}`;
  return h(
    "g.arrow",
    { "data-kind": kind, class: isChosen(entity, wake.id) && "chosen" },
    h("path", { d: `${line}H${tip - 3}` }),
    h("path.head", { d: `M${tip} ${y}l-5 -3v6z` }),
    from === y && h("circle", { cx: x, cy: y, r: 3 }),
  );
}

const writing = ({ at, writer }, source, rows, axis) =>
  writer !== source &&
  rows.has(writer) &&
  h("path.writing", { d: `M${axis.at(at.txid)} ${rows.get(writer)}V${rows.get(source)}` });

const diamond = ({ at, writer }, source, rows, axis) =>
  h("button.diamond", {
    style: `left: ${axis.at(at.txid)}px; top: ${rows.get(source) + (writer === source ? 11 : 0)}px`,
    title: `A write at ${clock(at.time, { precise: true })}`,
    tabindex: -1,
    onclick: () => adjust({ at: at.txid }),
  });

const ring = ({ at, verb, text }, source, rows, axis) =>
  h("button.ring", {
    style: `left: ${axis.at(at.txid)}px; top: ${rows.get(source) - 11}px`,
    title: `${verb} ${text}\n${clock(at.time, { precise: true })}`,
    tabindex: -1,
    onclick: () => adjust({ at: at.txid }),
  });

/** Keep the cursor in sight as it moves, and the present too, unless the user has scrolled away from it. */
function follow(node, isNew, width, cursor) {
  chart.room = Math.max(0, node.clientWidth - node.firstChild.offsetWidth);
  const wasAtEnd = isNew || node.scrollLeft + chart.room >= shown.width - 4;
  if (cursor === null) {
    if (wasAtEnd || shown.cursor !== null) node.scrollLeft = width;
  } else if (cursor !== shown.cursor && (cursor < node.scrollLeft || cursor > node.scrollLeft + chart.room)) {
    node.scrollLeft = cursor - chart.room / 2;
  }
  shown = { width, cursor };
}
