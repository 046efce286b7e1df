// The open questions, oldest first.
//
// A question that closes keeps its place until the user clears it, and new ones go to the end. So no button moves
// under the pointer, and a click cannot land on another question than the one that was read.

import { h } from "../core/dom.js";
import { clock, count, instant, preview } from "../core/format.js";
import { redraw } from "../core/frames.js";
import { link, place, scaleOf } from "../core/place.js";
import { askAgain, query } from "../core/queries.js";
import { call, command } from "../core/server.js";
import { isWithin } from "../core/sources.js";
import { answerForm } from "./answer-form.js";
import { icon } from "./icons.js";
import { answered, badge, card, empty, problem, sourceLink } from "./labels.js";
import { expandable, leftOut } from "./more.js";
import { value } from "./values.js";

const PROMPT_LENGTH = 2000;

/** The list on the page: its source, and by id, each question that it has shown with what has become of it. */
let shown = { source: null, entries: new Map() };

/** The open questions of an entity and all below it, or with "", of the whole store. */
function openQuestions(source) {
  const slot = `questions ${source}`;
  const parameters = { under: source || null, scale: scaleOf("questions") };
  const found = query(slot, "questions", parameters, (stream) => isWithin(stream, source));
  // A deadline passes with no event if no process is running the entity.
  if (found.data?.questions.some(({ deadline }) => deadline && instant(deadline) < Date.now() / 1000)) askAgain(slot);
  return found;
}

export const isQuestionsPage = () => !place.source && place.tab === "questions";

export function questionsLink() {
  const total = openQuestions("").data?.total;
  return h(
    "a.to-questions",
    { href: link({ tab: "questions" }), "data-key": "q", "aria-current": isQuestionsPage() },
    icon("wait"),
    "Questions",
    total > 0 && badge("parked", total.toLocaleString("en")),
  );
}

export function questionsPage() {
  const show = (data) => {
    const entries = track("", data.questions);
    if (!entries.length) return empty("No open questions", "Questions and requests for approval appear here.");
    return list(entries, data);
  };
  const found = openQuestions("");
  const body = answered(found, show);
  return h(
    "main.page.questions-page",
    { key: "questions" },
    h("header.heading", h(".title", h("h1", "Questions"))),
    card("asked", found.data ? `${count(found.data.total, "question")} open` : "Open", tools(), h(".pane", body)),
  );
}

/** The part of an entity's page that shows its tree's questions, if it has had any. */
export function questionsUnder(source) {
  const { data } = openQuestions(source);
  const entries = data ? track(source, data.questions) : [];
  return entries.length > 0 && card("asked", "Questions", tools(), h(".pane", list(entries, data)));
}

/** Merge the server's list into the one that is shown. */
function track(source, questions) {
  if (shown.source !== source || !document.querySelector(".asked")) shown = { source, entries: new Map() };
  const listed = new Set(questions.map(({ id }) => id));
  for (const question of questions) {
    const entry = shown.entries.get(question.id);
    if (!entry || entry.isGone) open(question, entry);
    // Either this list is older than the answer, or the question has been opened again since.
    else if (entry.isTaken && questions !== shown.questions) explain(entry);
  }
  for (const entry of shown.entries.values()) {
    if (!entry.isGone && !listed.has(entry.question.id)) {
      entry.isGone = true;
      explain(entry);
    }
  }
  shown.questions = questions;
  return [...shown.entries.values()];
}

/** The asking code can reject an answer that fits the schema. It then opens the same question again. */
const open = (question, earlier) => shown.entries.set(question.id, { question, wasRejected: earlier?.isTaken });

async function explain(entry) {
  const { url, id } = entry.question;
  entry.answer = await call("answer-to", { source: url, id }).catch(() => undefined);
  if (entry.answer === null && entry.isTaken && !entry.isGone && shown.entries.get(id) === entry) open(entry.question, entry);
  redraw();
}

const isClosed = (entry) => entry.isGone || entry.isTaken || entry.wasLate;

function tools() {
  const clear = () => {
    for (const [id, entry] of shown.entries) if (entry.isGone) shown.entries.delete(id);
    redraw();
  };
  const focus = () => {
    const first = document.querySelector(".question:not(.closed)");
    (first?.querySelector("input, textarea, select") ?? first)?.focus();
  };
  const hasClosed = [...shown.entries.values()].some((entry) => entry.isGone);
  return [
    h("button", { hidden: true, "data-key": "a", onclick: focus }),
    hasClosed && h("button.chip", { onclick: clear }, "Clear closed"),
  ];
}

const list = (entries, { questions, total }) => [
  h("ol", entries.map(item)),
  total > questions.length &&
    leftOut("questions", `${count(total - questions.length, "newer question")} not shown`, h("code", "entityrt questions")),
];

function item(entry) {
  const { id, name, url, prompt, data, schema, deadline } = entry.question;
  const send = (read) => submit(entry, read);
  return h(
    "li.question",
    { key: id, class: isClosed(entry) && "closed", tabindex: -1, "aria-label": preview(prompt) },
    h(
      ".asking",
      h("header", icon("wait"), sourceLink(url), deadline && h("time", `until ${clock(deadline)}`)),
      h("p.prompt", expandable(prompt, PROMPT_LENGTH, (text) => text)),
      data != null && h(".data", value(data, -Infinity)),
    ),
    h(
      ".answering",
      answerForm(schema, { send, isNamed: name !== id, disabled: Boolean(entry.isBusy || isClosed(entry)) }),
      entry.error && problem(entry.error),
      entry.wasRejected && !isClosed(entry) && problem({ message: "The application rejected that answer, and asks again." }),
      isClosed(entry) && h("p.closing", { role: "status", class: entry.wasLate && "removed" }, closing(entry)),
    ),
  );
}

function closing({ question, isTaken, wasLate, answer }) {
  const given = answer && `${wording(question, answer.value)} at ${clock(answer.time)}`;
  if (isTaken) return given ? `You ${given}.` : "Your answer was stored.";
  const hasLapsed = question.deadline && instant(question.deadline) <= Date.now() / 1000;
  const unanswered = hasLapsed ? "Its time ran out." : "It is no longer being asked.";
  const why = answer ? `${answer.by ?? "Someone"} ${given}.` : answer === null ? unanswered : "";
  return wasLate ? `This question had closed, so your answer was not stored. ${why}` : `This question has closed. ${why}`;
}

const wording = ({ schema }, answer) =>
  typeof answer === "boolean" && !schema.enum ? (answer ? "approved it" : "refused it") : `replied “${preview(answer)}”`;

async function submit(entry, read) {
  if (entry.isBusy || isClosed(entry)) return;
  const { url, id } = entry.question;
  try {
    const body = { id, value: read(), by: "inspector" };
    entry.isBusy = true;
    redraw();
    await command("answer", url, body);
    Object.assign(entry, { isTaken: true, error: null });
  } catch (error) {
    const wasLate = error.status === 409 || error.status === 404;
    if (entry.isBusy && !(error.status < 500)) error.message += " The answer may have arrived.";
    Object.assign(entry, { wasLate, error: wasLate ? null : error });
  }
  entry.isBusy = false;
  if (isClosed(entry)) explain(entry);
  redraw();
}
