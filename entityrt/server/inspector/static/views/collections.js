// The rows of a source and of the dbs that it uses, at any of the commits that changed them.

import { h } from "../core/dom.js";
import { clock, count, preview } from "../core/format.js";
import { reactive } from "../core/frames.js";
import { adjust, linkHere, place, visit } from "../core/place.js";
import { query } from "../core/queries.js";
import { loadAround, moveSlider, wakePlace } from "../core/activity.js";
import { isDb } from "../core/sources.js";
import { icon, iconButton } from "./icons.js";
import { answered, card, empty, name, sourceLink } from "./labels.js";
import { firstOf, leftOut } from "./more.js";
import { aroundDifference, isRecord, scalar } from "./values.js";

const PAGE = 50;
const MOST_ROWS = 1000;
const MOST_COLUMNS = 12;
const PROSE = 40;
const SIGNS = { insert: "+", update: "~", delete: "−" };

/** `order_by` and `skip` have an entry for each table that is sorted, or is past its first page. */
const UNFILTERED = { text: "", where: "", most: PAGE, order_by: {}, skip: {} };
const choice = reactive({ source: null, ...UNFILTERED });
let revealed;

export function collections(activity) {
  const { source, tabled, at, change } = activity;
  if (choice.source !== source) Object.assign(choice, { source, ...UNFILTERED });
  const { text, where, most, order_by, skip } = choice;
  const question = { sources: tabled, at, marked: change?.at.txid, text, where, most, order_by, skip };
  const tables = tabled.length ? query(`tables ${source}`, "tables", question, (name) => tabled.includes(name)) : {};
  const filter = h("input", {
    type: "search",
    placeholder: "Filter rows",
    "aria-label": "Filter rows",
    value: choice.text,
    oninput: ({ target }) => Object.assign(choice, { text: target.value, skip: {} }),
  });
  const conditions = h("input", {
    type: "search",
    placeholder: "Where, such as status=open score>=3",
    "aria-label": "Where",
    spellcheck: "false",
    value: where,
    oninput: ({ target }) => Object.assign(choice, { where: target.value, skip: {} }),
  });
  return card(
    "collections",
    "Collections",
    h("label.search", icon("search"), filter),
    slider(activity),
    h("label.search.where", conditions),
    h(
      ".pane",
      { "aria-busy": !tables.current, drawn: (node) => tables.current && reveal(node, at) },
      hiddenDbs(activity),
      answered(tables, (sources) =>
        sources.some(({ tables, gone }) => gone || tables.length)
          ? (problems(sources) ?? sources.map(sourceTables))
          : empty("No collections", "Rows appear here once a handler keeps state or opens a db."),
      ),
    ),
  );
}

/** If the conditions fit no collection, say why. Otherwise those that they do not fit only show as having no match. */
function problems(sources) {
  const tables = sources.flatMap((source) => source.tables);
  if (!tables.length || tables.some(({ problem }) => !problem)) return undefined;
  return [...new Set(tables.map(({ problem }) => problem))].map((text) => h("p.problem", { role: "alert" }, text));
}

const tableId = (source, collection) => `${source} ${collection}`;

function hiddenDbs({ hiddenBelow, hiddenNeighbours }) {
  const dbs = hiddenNeighbours.filter(isDb);
  const unread = `The dbs of ${count(hiddenBelow, "more entity", "more entities")} may be missing`;
  return [
    dbs.length > 0 && leftOut("lanes", `${count(dbs.length, "more db")} not shown`, dbs.map(sourceLink)),
    hiddenBelow > 0 && leftOut("lanes", unread, "Open them from the tree."),
  ];
}

function slider({ changes, position, change, at, until }) {
  const last = changes.length;
  const moveTo = (to) => {
    if (to > last) loadAround(until);
    else moveSlider(to === last ? null : to > 0 ? changes[to - 1].at.txid : changes[0].at.txid - 1);
  };
  const isOutside = (to) => to < 0 || (to > last && until === null);
  const step = (name, label, key, to) =>
    iconButton(name, label, { "data-key": key, disabled: isOutside(to), onclick: () => moveTo(to) });
  const where = position ? `Change ${position} of ${last}` : last ? "Before these changes" : "No changes";
  return h(
    ".slider",
    step("previous", "Previous change", "[", position - 1),
    h("input", {
      type: "range",
      max: last,
      disabled: !last,
      style: `--done: ${position / (last || 1)}`,
      "aria-label": "Time",
      "aria-valuetext": where,
      oninput: ({ target }) => moveTo(target.valueAsNumber),
      drawn: (node) => (node.value = position),
    }),
    step("next", "Next change", "]", position + 1),
    h(
      "button.chip",
      {
        "data-key": "l",
        "aria-pressed": at === null,
        onclick: () => (until === null ? adjust : visit)({ at: null, until: null, around: null }),
      },
      "Live",
    ),
    h(
      "p",
      where,
      change && ` · ${clock(change.at.time, { precise: true })}`,
      change?.wake && [
        " · by ",
        h("a.source", { href: linkHere(wakePlace(change.writer, change.wake)) }, name(change.writer)),
      ],
    ),
  );
}

function sourceTables({ source, tables, gone }) {
  // A table keeps its controls while they may be the reason that it shows no rows.
  const isAdjusted = (id) => choice.skip[id] || choice.order_by[id];
  const isShown = (table) => table.rows.length || (table.size && isAdjusted(tableId(source, table.name)));
  const { full = [], bare = [] } = Object.groupBy(tables, (table) => (isShown(table) ? "full" : "bare"));
  const number = (value) => value.toLocaleString("en");
  const size = ({ matching, size }) => (matching === size ? number(size) : `${number(matching)} of ${number(size)}`);
  const caption = (title, note) => h("h3", title, h("span.count", note), source !== place.source && sourceLink(source));
  return [
    gone && h(".table", caption("History at this point", "gone")),
    full.map((table) =>
      h(
        ".table",
        { key: `${source} ${table.name}` },
        caption(table.name, size(table)),
        table.problem && h("p.problem", { role: "alert" }, table.problem),
        grid(source, table),
        pager(tableId(source, table.name), table),
      ),
    ),
    bare.length > 0 &&
      h(".table.muted", caption(bare.map((table) => table.name).join(", "), choice.text || choice.where ? "no match" : "empty")),
  ];
}

function pager(id, { more, matching }) {
  const start = choice.skip[id] ?? 0;
  if (!more && !start) return null;
  const turn = (name, label, to, disabled) =>
    iconButton(name, label, { disabled, onclick: () => (choice.skip = { ...choice.skip, [id]: Math.max(0, to) }) });
  const enlarge = () => (choice.most = Math.min(MOST_ROWS, choice.most * 4));
  const [first, last] = [start + 1, start + choice.most].map((row) => Math.min(row, matching).toLocaleString("en"));
  return h(
    ".pager",
    turn("previous", "Previous page", start - choice.most, !start),
    h("span.muted", `Rows ${first} to ${last}`),
    turn("next", "Next page", start + choice.most, !more),
    more && choice.most < MOST_ROWS && h("button.plain", { onclick: enlarge }, "Show more"),
  );
}

/** A column's heading. Clicks sort by it ascending, then descending, and then not at all. */
function heading(id, column) {
  const direction = { [column]: "ascending", [`-${column}`]: "descending" };
  const sorted = Object.hasOwn(direction, choice.order_by[id] ?? "") ? direction[choice.order_by[id]] : null;
  const next = { ascending: `-${column}`, descending: "" }[sorted] ?? column;
  const sort = () =>
    Object.assign(choice, { order_by: { ...choice.order_by, [id]: next }, skip: { ...choice.skip, [id]: 0 } });
  return h("th", { scope: "col", "aria-sort": sorted }, h("button", { onclick: sort, title: "Sort" }, column));
}

const fieldsOf = (value) => (isRecord(value) ? value : { value });

function grid(source, { name: collection, rows }) {
  const named = new Set(rows.flatMap((row) => Object.keys(fieldsOf(row.value))));
  const sorted = choice.order_by[tableId(source, collection)];
  if (sorted) named.add(sorted.replace(/^-/, ""));
  const primaryKey =
    [...named].find((field) => rows.length && rows.every(({ key, value }) => preview(value?.[field], Infinity) === key)) ?? "key";
  const fields = [...named].filter((column) => column !== primaryKey);
  // A changed field that would be left out goes first.
  const changed = fields.slice(MOST_COLUMNS).filter((column) => rows.some((row) => isChanged(row, column)));
  const show = (columns) => h(".rows", tableOf(source, collection, rows, primaryKey, columns));
  return firstOf(`columns ${source} ${collection}`, [...new Set([...changed, ...fields])], MOST_COLUMNS, show, "field");
}

function tableOf(source, collection, rows, primaryKey, columns) {
  const of = source === place.source ? null : source;
  const line = (row) => {
    const asking = { tab: "why", of, collection, key: row.key };
    const isAsked = Object.entries(asking).every(([parameter, value]) => (place[parameter] ?? null) === value);
    const ask = ({ target }) => target.closest("a") || String(getSelection()) || visit(asking);
    return h(
      "tr",
      { key: row.key, "data-status": row.change, class: isAsked && "asked", onclick: ask },
      h("td.sign", { title: row.change }, SIGNS[row.change]),
      h("th", { scope: "row" }, h("a", { href: linkHere(asking), title: `Why ${row.key}?` }, row.key)),
      columns.map((column) => cell(row, column)),
    );
  };
  return h(
    "table",
    { "aria-label": collection },
    h(
      "thead",
      h(
        "tr",
        h("td"),
        [primaryKey, ...columns].map((column) => heading(tableId(source, collection), column)),
      ),
    ),
    h("tbody", rows.map(line)),
  );
}

const fieldOf = (value, column) => (Object.hasOwn(fieldsOf(value), column) ? fieldsOf(value)[column] : undefined);

const isChanged = ({ value, before, change }, column) =>
  change === "update" && JSON.stringify(fieldOf(value, column)) !== JSON.stringify(fieldOf(before, column));

function cell(row, column) {
  const changed = isChanged(row, column);
  let [then, now] = [fieldOf(row.before, column), fieldOf(row.value, column)];
  const isProse = JSON.stringify(now)?.length > PROSE;
  if (changed && then != null && now != null) [then, now] = aroundDifference(then, now, 14);
  return h(
    "td",
    { class: [changed && "changed", isProse && "prose"].filter(Boolean).join(" ") },
    h("div", changed && then != null && h("del", scalar(then, PROSE)), now !== undefined && scalar(now)),
  );
}

/** Scroll to what a move of the slider changed. While the page is live, the user's place is left alone. */
function reveal(node, at) {
  if (at !== revealed && at !== null) node.querySelector("tr[data-status]")?.scrollIntoView({ block: "nearest" });
  revealed = at;
}
