import { h } from "../core/dom.js";

const PATHS = {
  check: "m3 8.5 3.2 3.2L13 4.8",
  chevron: "m6 4 4 4-4 4",
  close: "m4 4 8 8m0-8-8 8",
  db: "M3 4c0 2.7 10 2.7 10 0s-10-2.7-10 0v8c0 2.7 10 2.7 10 0V4M3 8c0 2.7 10 2.7 10 0",
  failure: "M8 2.2 14.3 13.3H1.7ZM8 6.5v3m0 1.8v.1",
  keys: "M1.7 4h12.6v8H1.7ZM4.5 6.7h.1m2.2 0h.1m2.2 0h.1m2.3 0h.1M5 9.5h6",
  leave: "M6.5 2.5H3v11h3.5M7 8h6.5M11 5.2 13.8 8 11 10.8",
  left: "m10 4-4 4 4 4",
  more: "M3.2 8h.3m4.35 0h.3m4.35 0h.3",
  next: "m4 4 5.5 4L4 12ZM12 4v8",
  plus: "M8 3v10M3 8h10",
  previous: "M12 4 6.5 8 12 12ZM4 4v8",
  replay: "M2.8 8a5.2 5.2 0 1 0 1.7-3.85L2.5 6m0-3.3V6h3.3",
  search: "M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9Zm3.3 7.8 3.2 3.2",
  send: "M14 2 2 6.5l5 2.5 2.5 5ZM7 9l3-3",
  theme: "M8 2.3a5.7 5.7 0 1 0 0 11.4A5.7 5.7 0 0 0 8 2.3Zm0 0v11.4M8 6l3.3-2.5M8 9.5l5.2-3.9M8 13l5.6-4.2",
  tool: "M6 3.5C4 3.5 5.3 8 3 8c2.3 0 1 4.5 3 4.5m4-9c2 0 .7 4.5 3 4.5-2.3 0-1 4.5-3 4.5",
  wait: "M8 2.3a5.7 5.7 0 1 0 0 11.4A5.7 5.7 0 0 0 8 2.3ZM8 5v3.2l2 1.3",
};

export const icon = (name) =>
  h("svg.icon", { class: `icon-${name}`, viewBox: "0 0 16 16", "aria-hidden": true }, h("path", { d: PATHS[name] }));

/** A button that shows only an icon. */
export const iconButton = (name, label, props) =>
  h("button.plain", { type: "button", title: label, "aria-label": label, ...props }, icon(name));
