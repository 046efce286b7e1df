// Trying one wake again: its model requests are really sent, with today's code or with edited instructions.

import { h } from "../core/dom.js";
import { preview } from "../core/format.js";
import { reactive } from "../core/frames.js";
import { command } from "../core/server.js";
import { prose } from "./conversation.js";
import { open } from "./dialogs.js";
import { badge, problem } from "./labels.js";

const lines = (items, show) => items.map(show).join("\n");
const whole = (value) => preview(value, Infinity);

const PARTS = {
  Response: ({ response }) => (response === null ? "" : whole(response)),
  Error: ({ error }) => (error ? `${error.type}: ${error.message}` : ""),
  "Tool calls": ({ tool_calls: calls }) => lines(calls, ({ tool, args }) => `${tool} ${whole(args)}`),
  Rows: ({ rows }) => lines(rows, ({ collection, key, value }) => `${collection} ${key}: ${whole(value ?? "deleted")}`),
  Sent: ({ sent }) => lines(sent, whole),
  Tokens: ({ tokens }) => `${tokens.input} in, ${tokens.output} out`,
};

export const asksAModel = (wake) => wake.steps.some(({ name }) => name === "model");

/** Nothing is sent until the button is pressed, since each try is paid for. */
export function backtestDialog({ entity, id, steps }) {
  const recorded = [...new Set(steps.flatMap(promptsOf))];
  const trial = reactive({ isRunning: false, wake: null, error: null });

  async function run({ target: { form } }) {
    const edits = recorded.map((old, index) => [old, form.elements[`instructions${index}`].value]);
    // A text area turns every line ending into a line feed.
    const changed = edits.filter(([old, edited]) => edited !== old.replace(/\r\n?/g, "\n"));
    Object.assign(trial, { isRunning: true, wake: null, error: null });
    try {
      const instructions = changed.length ? Object.fromEntries(changed) : null;
      const model = form.elements.model.value.trim() || null;
      trial.wake = (await command("replay", entity, { wake: id, rerun: ["model"], instructions, model })).wakes[0];
    } catch (error) {
      trial.error = error;
    }
    trial.isRunning = false;
  }

  const requests = steps.filter(({ name }) => name === "model").length;
  open({
    title: "Try this wake again",
    wide: true,
    body: () => [
      h("p.muted", `Today's code asks the model again (requests on record: ${requests}). No tool reaches the outside, and nothing is written.`),
      recorded.map((text, index) =>
        h(
          "label.field",
          h("span", "Instructions"),
          h("textarea", { name: `instructions${index}`, rows: 5, value: text }),
          h("small.muted", "An edit applies wherever today's code sends the recorded text."),
        ),
      ),
      h("label.field", h("span", "Model"), h("input", { name: "model", placeholder: "The code's own", onkeydown: keepOpen })),
      h("footer", h("span"), h("button.primary", { type: "button", disabled: trial.isRunning, onclick: run }, trial.isRunning ? "Running…" : "Run")),
      trial.error && problem(trial.error),
      trial.wake && comparison(trial.wake),
    ],
  });
}

const promptsOf = ({ request }) => [
  ...(request?.instructions ?? []),
  ...(request?.messages ?? []).filter(({ role, content }) => role === "system" && typeof content === "string").map(({ content }) => content),
];

/** Enter in a form's only line of input would submit the form, which closes the dialog. */
const keepOpen = (event) => event.key === "Enter" && event.preventDefault();

const comparison = ({ verdict, note, recorded, replayed, stopped_at: stops }) =>
  h(
    ".replay",
    h("header", { role: "status" }, badge(verdict), note),
    stops.map(({ step, args }) => prose(`It would have called ${step}${args === null ? "" : ` ${whole(args)}`}, which the record cannot answer.`)),
    recorded &&
      h(
        ".side-by-side",
        ["", "Recorded", "Now"].map((title) => h("h4", title)),
        Object.entries(PARTS).map(([label, show]) => {
          const texts = [recorded, replayed].map(show);
          const isChanged = texts[0] !== texts[1] && label !== "Tokens";
          return texts.some(Boolean) && [h("h4", label), texts.map((text) => h("div", { class: isChanged && "changed" }, text && prose(text)))];
        }),
      ),
  );
