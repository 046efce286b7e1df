// Where the user is. That lives in the address, so that any view can be sent as a link:
// #/debate/tabs?at=41&tab=why&collection=status&key=…

import { redraw } from "./frames.js";

const ADDRESS_DELAY = 150;

/** `source` is an entity's URL, "db:ID", or "" for the overview. The rest are the address's parameters. */
export let place = parse(location.hash);
let writing;

function parse(hash) {
  const [, source, parameters] = /^#?([^?]*)\??(.*)$/.exec(hash);
  return { ...Object.fromEntries(new URLSearchParams(parameters)), source: decode(source) };
}

function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** The address of a place. */
export function link({ source = "", ...parameters }) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null)).toString();
  return `#${encodeURI(source).replace(/[?#]/g, encodeURIComponent)}${query && `?${query}`}`;
}

/** The address of this place with some parameters changed. */
export const linkHere = (changes) => link({ ...place, ...changes });

export function go(destination) {
  clearTimeout(writing);
  location.hash = link(destination);
}

/** Go to this place with some parameters changed. */
export const visit = (changes) => go({ ...place, ...changes });

/** Change parameters without adding to the browser's history. */
export function adjust(changes) {
  place = parse(linkHere(changes));
  redraw();
  // Browsers limit how often the address may change, and a dragged slider would pass the limit.
  clearTimeout(writing);
  writing = setTimeout(() => history.replaceState(null, "", link(place)), ADDRESS_DELAY);
}

/** How many times its usual amount each part of this source's page shows, where the user has asked for more. */
const scales = new Map();

export const scaleOf = (key) => scales.get(key) ?? 1;

export function setScale(key, scale) {
  scales.set(key, scale);
  redraw();
}

addEventListener("hashchange", () => {
  clearTimeout(writing);
  if (parse(location.hash).source !== place.source) scales.clear();
  place = parse(location.hash);
  redraw();
});
