// The small things that every view names: a source, a status, a notice.

import { adjacentTo } from "../core/directory.js";
import { h } from "../core/dom.js";
import { clock, commonEnds } from "../core/format.js";
import { link } from "../core/place.js";
import { idOf, isDb, typeOf } from "../core/sources.js";
import { icon } from "./icons.js";

const SHORT_ID = 12;

/** A source's type and id. Where room is short, CSS cuts the parts of the id that its siblings share. */
export function name(source) {
  const [before, distinct, after] = splitId(source);
  const shared = (text) => text && h("span.shared", text);
  const id = h("bdi", shared(before), h("span.distinct", distinct), shared(after));
  return h("span.name.of-source", h("span.type", `${typeOf(source)} `), id);
}

/** An id in three parts, of which the second holds the words that notify it from the most similar ids. */
function splitId(source) {
  const id = idOf(source);
  const ends = id.length > SHORT_ID ? adjacentTo(source).map((other) => commonEnds(id, idOf(other))) : [];
  if (!ends.length) return ["", id, ""];
  const [start, end] = ends.reduce((best, each) => (each[0] + each[1] > best[0] + best[1] ? each : best));
  const before = id.slice(0, start).replace(/[\p{L}\p{N}\p{Cs}]{0,4}$/u, "");
  const after = id.slice(id.length - end).replace(/^[\p{L}\p{N}\p{Cs}]{0,4}/u, "");
  return [before, id.slice(before.length, id.length - after.length), after];
}

export const sourceLink = (source) => h("a.source", { href: link({ source }), title: source }, name(source));

/** A dot in the colour of a status, or a db's icon. */
export const mark = (source, status) =>
  isDb(source) ? icon("db") : h("span.dot", { "data-status": status, role: "img", "aria-label": status ?? "unknown" });

export const badge = (status, text = status) => h("span.badge", { "data-status": status }, text);

/** A titled box. `tools` go at the right of its heading. */
export const card = (className, title, tools, ...body) =>
  h("section.card", { class: className, "aria-label": title }, h("header", h("h2", title), tools), body);

/** What `show` makes of a query's data, or else why there is none. */
export const answered = ({ data, error }, show) => (error ? h(".empty", problem(error)) : data && show(data));

export const time = (when) => h("time", { title: clock(when, { precise: true }) }, clock(when));

export const empty = (title, ...advice) => h(".empty", h("strong", title), h("p", advice));

export const problem = (error) => h("p.problem", { role: "alert" }, icon("failure"), h("span", error.message));
