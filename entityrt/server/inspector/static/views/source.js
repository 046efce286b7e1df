// The page of an entity or a db.

import { h } from "../core/dom.js";
import { clock, count, short } from "../core/format.js";
import { link, linkHere, place } from "../core/place.js";
import { query } from "../core/queries.js";
import { isDb, isWithin, lineage, parentOf } from "../core/sources.js";
import { activityOf } from "../core/activity.js";
import { collections } from "./collections.js";
import { cancelDialog, killDialog, open, order, sendDialog } from "./dialogs.js";
import { failureList, failuresUnder, heldDialog } from "./failures.js";
import { icon, iconButton } from "./icons.js";
import { answered, badge, empty, name, sourceLink } from "./labels.js";
import { output } from "./output.js";
import { questionsUnder } from "./questions.js";
import { replayDialog } from "./replay.js";
import { timeline } from "./timeline.js";
import { value } from "./values.js";
import { wakeDetails } from "./wake.js";
import { why } from "./why.js";

export function sourcePage(source) {
  const activity = activityOf(source);
  if (activity.timeline.error) {
    const advice = [activity.timeline.error.message, " ", h("a.link", { href: link({}) }, "Go to the overview")];
    return h("main.page", { key: "missing" }, empty("Nothing to show", advice));
  }
  const entity = isDb(source) ? undefined : about(activity);
  return h(
    "main.page.source-page",
    { key: source },
    h("header.heading", title(source, entity), entity && commands(entity)),
    !isDb(source) && questionsUnder(source),
    timeline(activity),
    collections(activity),
    details(activity),
  );
}

function about({ source, timeline, summaries }) {
  // Tokens are totalled by reading every entity below, which a large tree is spared.
  const tokens = timeline.data?.hidden_below === 0;
  const { data } = query(`entity ${source}`, "entity", { source, tokens }, (stream) => isWithin(stream, source));
  return data && { ...data, ...summaries[source] };
}

function title(source, entity) {
  const { input = 0, output = 0 } = entity?.tokens ?? {};
  const facts = entity && [
    entity.children > 0 && count(entity.children, "child", "children"),
    entity.backlog > 1 && `${entity.backlog.toLocaleString("en")} in the inbox`,
    input + output > 0 && `${short(input)} tokens in, ${short(output)} out`,
    entity.next_timer && `next timer at ${clock(entity.next_timer)}`,
    ...Object.entries(entity.tags).map(([tag, text]) => (text ? `${tag}=${text}` : tag)),
  ];
  return h(
    ".title",
    lineage(parentOf(source)).map((ancestor) => [sourceLink(ancestor), icon("chevron")]),
    h("h1", { title: source }, name(source)),
    entity && badge(entity.status),
    entity?.runaway && badge("failed", "runaway"),
    facts && h("span.facts", facts.filter(Boolean).join(" · ")),
  );
}

function commands({ url, status, args, error }) {
  const item = (label, onclick) => h("button", { popovertarget: "more", popovertargetaction: "hide", onclick }, label);
  const isAlive = status !== "killed";
  return h(
    ".commands",
    error && h("button", { onclick: () => heldDialog(url, error) }, icon("failure"), "Held: resume…"),
    h("button", { "data-key": "r", onclick: () => replayDialog(url) }, icon("replay"), "Replay"),
    isAlive && h("button.primary", { "data-key": "s", onclick: () => sendDialog(url) }, icon("send"), "Send"),
    iconButton("more", "More", { popovertarget: "more" }),
    h(
      ".menu",
      { id: "more", popover: "auto" },
      item("Show args", () => open({ title: "Args", body: value(args) })),
      isAlive && [
        status === "paused" || status === "held"
          ? item("Resume", () => order("resume", url, {}, `Resumed ${url}`))
          : item("Pause", () => order("pause", url, {}, `Paused ${url}`)),
        item("Cancel open runs…", () => cancelDialog(url)),
        item("Kill…", () => killDialog(url)),
      ],
    ),
  );
}

function details(activity) {
  const failures = isDb(activity.source) ? { data: { runs: [] } } : failuresUnder(activity.source);
  const tabs = {
    output: ["Output", () => output(activity)],
    wake: ["Wake", () => wakeDetails(activity)],
    why: ["Why", () => why(activity)],
    failures: ["Failures", () => answered(failures, failureList)],
  };
  const chosen = Object.hasOwn(tabs, place.tab) ? place.tab : "output";
  const unresolved = failures.data?.runs.filter((failure) => !failure.retried).length;
  const tab = ([id, [label]], index) =>
    h(
      "a.tab",
      { href: linkHere({ tab: id }), "aria-current": id === chosen, "data-key": index + 1 },
      label,
      id === "failures" && unresolved > 0 && badge("failed", unresolved),
    );
  return h(
    "section.card.details",
    { "aria-label": "Details" },
    h("header", h("nav.tabs", { "aria-label": "Details" }, Object.entries(tabs).map(tab))),
    h(".pane", { key: chosen }, tabs[chosen][1]()),
  );
}
