// The sidebar: every entity and db, of which only the rows in sight are in the page.

import { directory, MOST_SOURCES, outline, summariesOf } from "../core/directory.js";
import { h } from "../core/dom.js";
import { age, count, short } from "../core/format.js";
import { memoized, reactive } from "../core/frames.js";
import { go, link, place } from "../core/place.js";
import { search } from "../core/queries.js";
import { lineage, parentOf } from "../core/sources.js";
import { icon } from "./icons.js";
import { mark, name } from "./labels.js";
import { questionsLink } from "./questions.js";

const ROW_HEIGHT = 28;
const CHUNK = 20;
/** In a store with more sources than this, branches start closed. */
const FEW = 200;
/** INSPECTOR_MATCHES in limits.py. */
const MOST_MATCHES = 2000;

const tree = reactive({ filter: "", status: null, top: 0, cursor: null, opened: new Map() });
let revealed;
let scrollTo;

export function sidebar() {
  reveal(place.source);
  const { rows, matches, isSearching, isCut } = currentOutline();
  const first = Math.max(0, Math.floor(tree.top / ROW_HEIGHT / CHUNK) - 1) * CHUNK;
  const inSight = rows.slice(first, first + Math.ceil(innerHeight / ROW_HEIGHT) + 3 * CHUNK);
  const summaries = summariesOf(
    "tree",
    inSight.map((row) => row.source),
  );
  const cursor = inSight.findIndex((row) => row.source === tree.cursor);
  return h(
    "nav.sidebar",
    { "aria-label": "Entities and dbs" },
    questionsLink(),
    filters(matches?.[0] ?? rows[0]?.source),
    h(
      ".tree",
      {
        role: "tree",
        tabindex: 0,
        "aria-label": "Entities and dbs",
        "aria-activedescendant": cursor < 0 ? null : `row-${first + cursor}`,
        onscroll: ({ target }) => (tree.top = target.scrollTop),
        onkeydown: (event) => navigate(event, currentOutline().rows),
        drawn: (node) => keepInSight(node, rows),
      },
      h(
        "div",
        { role: "none", style: `height: ${rows.length * ROW_HEIGHT}px` },
        inSight.map((row, index) => treeRow(row, first + index, summaries[row.source])),
      ),
    ),
    h("footer", tally(matches, isSearching), isCut && ". Only the first are listed: entityrt ps lists all."),
  );
}

function filters(first) {
  const chip = (status) =>
    h(
      "button.chip",
      { "aria-pressed": tree.status === status, onclick: () => (tree.status = tree.status === status ? null : status) },
      status,
    );
  const enterTree = (event) => {
    if (!first || !["ArrowDown", "Enter"].includes(event.key)) return;
    event.preventDefault();
    moveTo(first);
    document.querySelector(".tree").focus();
    if (event.key === "Enter") go({ source: tree.cursor });
  };
  return h(
    ".filters",
    h(
      "label.search",
      icon("search"),
      h("input", {
        "data-key": "/",
        type: "search",
        placeholder: "Filter",
        "aria-label": "Filter entities",
        autocomplete: "off",
        oninput: ({ target }) => (tree.filter = target.value),
        onkeydown: enterTree,
      }),
      h("kbd", "/"),
    ),
    h(".chips", directory.statuses.map(chip)),
  );
}

function treeRow({ source, depth, size, open, position, among }, index, summary) {
  const toggle = (event) => {
    event.preventDefault();
    setOpen(source, !open);
  };
  return h(
    "a.row",
    {
      key: source,
      id: `row-${index}`,
      class: source === tree.cursor && "cursor",
      href: link({ source }),
      title: source,
      style: `top: ${index * ROW_HEIGHT}px; --depth: ${depth}`,
      tabindex: -1,
      role: "treeitem",
      "aria-level": depth + 1,
      "aria-posinset": position,
      "aria-setsize": among,
      "aria-expanded": size ? open : null,
      "aria-selected": source === place.source,
    },
    h("span.twisty", { onclick: size ? toggle : null }, size > 0 && icon("chevron")),
    mark(source, summary?.status),
    name(source),
    size > 0 && !open && h("span.count", { title: count(size, "child", "children") }, short(size)),
    summary?.backlog > 1 && h("span.count.backlog", { title: "Messages in the inbox" }, short(summary.backlog)),
    summary && h("time", age(summary.updated)),
  );
}

function tally(matches, isSearching) {
  if (!directory.loaded || isSearching) return "Loading…";
  if (matches) return count(matches.length, "match", "matches");
  if (directory.truncated) return `The first ${MOST_SOURCES.toLocaleString("en")}`;
  return count(directory.sources.size, "stream");
}

function currentOutline() {
  const found = tree.status && search(tree.status, "with-status", { status: tree.status }).data;
  const facts = { isSearching: found === undefined, isCut: found?.length >= MOST_MATCHES };
  return { ...outlined(tree.filter, found, tree.opened, directory.version), ...facts };
}

const outlined = memoized((filter, found, opened) => {
  const candidates = found === null ? null : (found ?? []);
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  const hasWords = (source) => words.every((word) => source.toLowerCase().includes(word));
  const matches = words.length ? [...(candidates ?? directory.sources)].filter(hasWords) : candidates;
  return { matches, rows: outline((source) => opened.get(source) ?? directory.sources.size <= FEW, matches) };
});

function setOpen(source, open) {
  tree.opened = new Map(tree.opened).set(source, open);
}

function moveTo(source) {
  scrollTo = tree.cursor = source;
}

/** Whatever link led to a source, the tree opens down to it. */
function reveal(source) {
  if (source === revealed) return;
  revealed = source;
  for (const ancestor of lineage(parentOf(source))) setOpen(ancestor, true);
  moveTo(source);
}

function keepInSight(node, rows) {
  const index = scrollTo ? rows.findIndex((row) => row.source === scrollTo) : -1;
  if (index < 0) return;
  scrollTo = null;
  const top = index * ROW_HEIGHT;
  node.scrollTop = Math.min(top, Math.max(node.scrollTop, top + ROW_HEIGHT - node.clientHeight));
}

function navigate(event, rows) {
  if (!rows.length || event.altKey || event.ctrlKey || event.metaKey) return;
  const index = rows.findIndex((row) => row.source === tree.cursor);
  const row = rows[Math.max(index, 0)];
  const step = (by) => moveTo(rows[Math.max(0, Math.min(rows.length - 1, index + by))].source);
  const action = {
    ArrowDown: () => step(1),
    ArrowUp: () => step(-1),
    PageDown: () => step(CHUNK),
    PageUp: () => step(-CHUNK),
    Home: () => step(-Infinity),
    End: () => step(Infinity),
    ArrowRight: () => (row.open ? step(1) : setOpen(row.source, true)),
    ArrowLeft: () => (row.open ? setOpen(row.source, false) : moveTo(parentOf(row.source) || row.source)),
    Enter: () => go({ source: row.source }),
  }[event.key];
  if (!action) return;
  event.preventDefault();
  action();
}
