// Stored JSON values, written for reading.

import { h } from "../core/dom.js";
import { commonEnds, count, preview } from "../core/format.js";
import { expandable, firstOf } from "./more.js";

const LONGEST_TEXT = 4000;
const MOST_ENTRIES = 100;
const OPEN_LEVELS = 2;
const LONGEST_CHANGE = 240;

export const isRecord = (value) =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !JSON.isRawJSON?.(value);

/** A value in full: records and lists as nested fields, with the deeper ones folded. */
export function value(item, depth = 0) {
  const entries = isRecord(item) || Array.isArray(item) ? Object.entries(item) : [];
  if (!entries.length) return typeof item === "string" ? text(item, LONGEST_TEXT) : scalar(item, Infinity);
  const field = ([name, inner]) => [h("dt", name), h("dd", value(inner, depth + 1))];
  const key = `${entries.length} entries from ${entries[0][0]}`;
  const list = firstOf(key, entries, MOST_ENTRIES, (shown) => h("dl.fields", shown.map(field)));
  if (depth < OPEN_LEVELS) return list;
  return h("details", h("summary.muted", count(entries.length, Array.isArray(item) ? "item" : "field")), list);
}

const text = (whole, length) => expandable(whole, length, (shown) => scalar(shown, Infinity));

/** A value in brief, for a table's cell or a line of text. */
export function scalar(item, length = 240) {
  if (item === "") return h("span.value.null", '""');
  const kind = item === null ? "null" : JSON.isRawJSON?.(item) ? "number" : typeof item;
  return h("span.value", { class: kind }, preview(item, length));
}

/** Python's, without the lines of carets, which lose their place when the code above them wraps. */
export const traceback = (text) =>
  h(
    "pre.listing",
    { tabindex: 0 },
    text
      .trimEnd()
      .split("\n")
      .filter((line) => !/^[\s|]*[~^]+$/.test(line))
      .map((line) => h("span", { class: toneOf(line) }, `${line}\n`)),
  );

const toneOf = (line) => (/^\s*File "/.test(line) ? "muted" : /^\w[\w.]*(: |$)/.test(line) ? "removed" : null);

/** Two versions of a value. Long ones are cut to the part in which they differ, with `context` characters around it. */
export function aroundDifference(before, after, context) {
  const texts = [before, after].map((version) => preview(version, Infinity));
  if (Math.max(...texts.map((each) => each.length)) <= 3 * context) return [before, after];
  const [start, end] = commonEnds(...texts).map((common) => Math.max(0, common - context));
  return texts.map((each) => `${start ? "…" : ""}${each.slice(start, each.length - end).toWellFormed()}${end ? "…" : ""}`);
}

/** The fields in which two values differ. */
export const fieldChanges = (fields) =>
  firstOf(`${fields.length} changes`, fields, MOST_ENTRIES, (shown) => h("dl.fields.differences", shown.map(fieldChange)));

function fieldChange({ path, change, before, after }) {
  const [old, now] = change === "changed" ? aroundDifference(before, after, 60) : [before, after];
  const version = (tag, item) => {
    const whole = preview(item, Infinity);
    return h(tag, whole.length > LONGEST_CHANGE ? text(whole, LONGEST_CHANGE) : scalar(item));
  };
  return [
    h("dt", path || "value"),
    h("dd", change !== "added" && version("del", old), change !== "removed" && version("ins", now)),
  ];
}
