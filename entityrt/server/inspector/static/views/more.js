// Whatever the page leaves out, it says so and offers the rest.

import { h } from "../core/dom.js";
import { count, preview } from "../core/format.js";
import { scaleOf, setScale } from "../core/place.js";

/** The greatest scale that the server accepts. */
const MAX_SCALE = 16;

/** A notice of what the server left out, with a button that asks for more. At the greatest scale it shows `wayOut`. */
export function leftOut(key, text, wayOut) {
  const scale = scaleOf(key);
  const more = h("button.chip", { type: "button", onclick: () => setScale(key, scale * 4) }, "Show more");
  return h("p.left-out", h("span", text), scale < MAX_SCALE ? more : wayOut);
}

/** The first `length` of some items as `show` draws them, and a button for the rest. */
export function firstOf(key, items, length, show, noun = "item") {
  const shown = length * scaleOf(key);
  const rest = () => setScale(key, scaleOf(key) * 4);
  return [
    show(items.slice(0, shown)),
    items.length > shown &&
      h(
        "p.left-out",
        h("span", `${count(items.length - shown, `more ${noun}`)} not shown`),
        h("button.chip", { type: "button", onclick: rest }, "Show more"),
      ),
  ];
}

/** A text as `show` draws it. If the text is longer than `length`, it is cut and a button shows all of it. */
export function expandable(text, length, show) {
  if (text.length <= length || scaleOf(text) > 1) return show(text);
  const label = `Show all ${count(text.length, "character")}`;
  const expand = h("button.chip.expand", { type: "button", onclick: () => setScale(text, 2) }, label);
  return [show(preview(text, length)), expand];
}
