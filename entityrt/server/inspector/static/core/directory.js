// The names of all entities and dbs. Names are cheap, so the page holds them all and filters at once.
// What is costly, such as a status, is fetched only for the rows in sight.

import { memoized, redraw } from "./frames.js";
import { askAgain, query } from "./queries.js";
import { call } from "./server.js";
import { isDb, lineage, parentOf } from "./sources.js";

export const MOST_SOURCES = 100_000;
const MOST_RECENT = 12;

const byName = new Intl.Collator("en", { numeric: true }).compare;

export const directory = {
  sources: new Set(),
  /** Sorted sources by parent. Top-level entities and dbs are under "". */
  children: new Map(),
  /** Those that grew last, latest first. */
  recent: [],
  loaded: false,
  truncated: false,
  /** Every status that an entity can have, and whether this browser is signed in by the token's cookie. */
  statuses: [],
  isSignedIn: false,
  /** Rises with every change, for whoever caches what it derives from the above. */
  version: 0,
};

let reloading = false;
let reloadAgain = false;

/** These streams grew, so they exist. With null, list them all again. */
export function learn(streams) {
  directory.recent = [...new Set([...(streams ?? []), ...directory.recent])].slice(0, MOST_RECENT);
  if (streams === null || reloading) reload();
  else if (streams.some((stream) => !directory.sources.has(stream))) {
    if (directory.sources.size < MOST_SOURCES) replace([...directory.sources, ...streams]);
    else directory.truncated = true;
  }
}

/** Status, backlog and last activity by source. One that turns out to be deleted is forgotten. */
export function summariesOf(slot, sources) {
  const { data, fresh } = query(slot, "summaries", { sources }, (stream) => sources.includes(stream));
  const deleted = data && fresh ? sources.filter((source) => !data[source] && directory.sources.has(source)) : [];
  if (deleted.length) replace([...directory.sources].filter((source) => !deleted.includes(source)));
  // Being picked up by a process, or dropped by a dead one, leaves no event.
  if (Object.values(data ?? {}).some(({ status }) => status === "queued" || status === "running")) askAgain(slot);
  return data ?? {};
}

async function reload() {
  reloadAgain = reloading;
  if (reloading) return;
  reloading = true;
  try {
    const { sources, recent, more, statuses, signed_in: isSignedIn } = await call("sources", { limit: MOST_SOURCES });
    Object.assign(directory, { recent, loaded: true, truncated: more, statuses, isSignedIn });
    replace(sources);
  } catch {
    // The connection is gone, and its return asks for the list again.
  }
  reloading = false;
  if (reloadAgain) reload();
}

function replace(sources) {
  // The set stays in order, so the next sort has little to do.
  const sorted = [...new Set(sources)].sort((a, b) => isDb(a) - isDb(b) || byName(a, b));
  directory.sources = new Set(sorted);
  directory.children = Map.groupBy(sorted, parentOf);
  directory.version += 1;
  redraw();
}

const positions = memoized(
  (children) => new Map([...children.values()].flatMap((siblings) => siblings.map((source, index) => [source, index]))),
);

/** The siblings that sort just before and after a source, whose names are the most like its own. */
export function adjacentTo(source) {
  const index = positions(directory.children).get(source);
  const siblings = directory.children.get(parentOf(source));
  return index === undefined ? [] : [siblings[index - 1], siblings[index + 1]].filter(Boolean);
}

/** The tree as a list of rows. With `matches`, it shows just those sources, under their ancestors. */
export function outline(isOpen, matches) {
  const shown = matches && new Set(matches.flatMap(lineage));
  const rows = [];
  const add = (parent, depth) => {
    const siblings = (directory.children.get(parent) ?? []).filter((source) => !shown || shown.has(source));
    siblings.forEach((source, index) => {
      const size = directory.children.get(source)?.length ?? 0;
      const open = size > 0 && (Boolean(shown) || isOpen(source));
      rows.push({ source, depth, size, open, position: index + 1, among: siblings.length });
      if (open) add(source, depth + 1);
    });
  };
  add("", 0);
  return rows;
}
