// Running recorded wakes again with the server's present code.

import { h } from "../core/dom.js";
import { query } from "../core/queries.js";
import { open } from "./dialogs.js";
import { failure } from "./failures.js";
import { answered, badge, sourceLink } from "./labels.js";
import { firstOf } from "./more.js";
import { fieldChanges } from "./values.js";

const MOST_SHOWN = 50;

/** One wake, or with none named, all of an entity and of those below it. */
export const replayDialog = (source, wake = null) =>
  open({
    title: wake ? "Replay of one wake" : "Replay",
    wide: true,
    body: () => answered(query("replay", "replay", { source, wake }), report) ?? h("p.muted", "Replaying…"),
  });

const report = ({ summary, matches, wakes, notes }) =>
  h(
    ".replay",
    h("p.verdict", { "data-status": matches ? "match" : "different", role: "status" }, summary),
    h("p.muted", "Today's code ran against the recorded state, step results and clock. Nothing was written."),
    firstOf("replay", wakes, MOST_SHOWN, (shown) => shown.map(replayed)),
    notes.map((note) => h("p.muted", note)),
  );

const replayed = ({ entity, number, verdict, differences, error, note }) =>
  h(
    "section",
    h("header", badge(verdict), sourceLink(entity), h("span.muted", `wake ${number}`)),
    note && h("p.muted", note),
    differences.map(({ subject, fields }) => [h("p", subject), fieldChanges(fields)]),
    error && failure(error, false),
  );
