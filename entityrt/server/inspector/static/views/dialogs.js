// Dialogs, and the commands that they give.

import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { reactive } from "../core/frames.js";
import { go, place } from "../core/place.js";
import { call, command, encode, jsonOrText } from "../core/server.js";
import { isWithin } from "../core/sources.js";
import { iconButton } from "./icons.js";
import { problem } from "./labels.js";

const NOTICE_TIME = 5000;

const overlay = reactive({ dialog: null, error: null, busy: false, notice: null });
let noticeTimer;

/**
 * Open `{title, body}`, where a body that changes is a function. With `action` and `submit(fields)` it is a form,
 * and `submit` returns what to notify.
 */
export function open(dialog) {
  Object.assign(overlay, { dialog, error: null, busy: false });
}

export const sendDialog = (url) =>
  open({
    title: "Send a message",
    action: "Send",
    body: [
      field("To", "input", {
        name: "url",
        value: url,
        required: true,
        placeholder: "/type/id",
        autofocus: !isWhole(url),
      }),
      jsonField("Payload", "payload", isWhole(url)),
      field("Type", "input", { name: "type", placeholder: "Optional" }),
    ],
    async submit({ url, payload, type }) {
      const sent = await sendOnce(url.trim(), { payload: jsonOrText(payload), type: type || null });
      go({ source: place.source && isWithin(sent.url, place.source) ? place.source : sent.url });
      return `Sent to ${sent.url}`;
    },
  });

/** The idempotency keys of messages whose sending was not confirmed, by address and content. */
const unconfirmed = new Map();

/** A message that is sent again after a lost reply keeps its key, so it is delivered once. */
async function sendOnce(url, body) {
  const message = `${url} ${encode(body)}`;
  // `crypto.randomUUID` is missing from pages that are served over plain HTTP.
  if (!unconfirmed.has(message)) unconfirmed.set(message, crypto.getRandomValues(new Uint32Array(4)).join("-"));
  const sent = await command("send", url, body, { "idempotency-key": unconfirmed.get(message) }).catch((error) => {
    if (!(error.status < 500)) error.message += " The message may have arrived. Sending it again delivers it once.";
    throw error;
  });
  unconfirmed.delete(message);
  return sent;
}

export const spawnDialog = (type, args) =>
  open({
    title: `Spawn ${type}`,
    action: "Spawn",
    body: [
      field("Id", "input", { name: "id", required: true, autofocus: true }),
      field("Args", "textarea", { name: "args", rows: 6, value: JSON.stringify(args, null, 2) }),
    ],
    async submit({ id, args }) {
      const { url, existed } = await call("spawn", { type, id, args: jsonOrText(args) });
      go({ source: url });
      return existed ? `${url} already exists, and keeps its first args.` : `Spawned ${url}`;
    },
  });

export const cancelDialog = (url) =>
  open({
    title: "Cancel the open runs?",
    action: "Cancel runs",
    destructive: true,
    body: h("p", "Every run that ", h("code", url), " has begun will end, with the child runs that it waits for."),
    async submit() {
      const runs = await call("cancel", { source: url });
      return runs.length ? `Cancelled ${count(runs.length, "run")} of ${url}` : `${url} has no open runs.`;
    },
  });

export const killDialog = (url) =>
  open({
    title: "Kill this entity?",
    action: "Kill",
    destructive: true,
    body: h("p", h("code", url), " and its children will never run again. Their history stays."),
    submit: () => command("kill", url).then(() => `Killed ${url}`),
  });

/** Give a command that needs no questions, and notify how it went. */
export function order(name, url, body, done) {
  command(name, url, body).then(() => notify(done), notify);
}

const isWhole = (url) => url !== "" && !url.endsWith("/");

const field = (label, tag, props, hint) =>
  h("label.field", h("span", label), h(tag, { spellcheck: "false", autocomplete: "off", ...props }), hint);

const jsonField = (label, name, autofocus) =>
  field(label, "textarea", { name, autofocus, rows: 5 }, h("small.muted", "JSON, or else plain text"));

export function notify(notice) {
  overlay.notice = notice;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (overlay.notice = null), NOTICE_TIME);
}

async function submit(event) {
  event.preventDefault();
  if (overlay.busy) return;
  overlay.busy = true;
  try {
    notify(await overlay.dialog.submit(Object.fromEntries(new FormData(event.target))));
    event.target.closest("dialog")?.close();
  } catch (error) {
    Object.assign(overlay, { error, busy: false });
  }
}

function dialog({ title, body, action, destructive, wide }) {
  const close = ({ target }) => target.closest("dialog").close();
  const submitOnControlEnter = ({ key, ctrlKey, metaKey, currentTarget }) => {
    if (action && key === "Enter" && (ctrlKey || metaKey)) currentTarget.requestSubmit();
  };
  return h(
    "dialog",
    {
      key: title,
      class: wide && "wide",
      "aria-label": title,
      onclose: ({ target }) => target.open || (overlay.dialog = null),
      drawn: (node, isNew) => isNew && node.showModal(),
    },
    h(
      "form",
      { onsubmit: submit, onkeydown: submitOnControlEnter },
      h("header", h("h2", title), iconButton("close", "Close", { onclick: close })),
      typeof body === "function" ? body() : body,
      overlay.error && problem(overlay.error),
      action && h("footer", h("kbd", "Ctrl ↵"), h("button", { class: destructive ? "destructive" : "primary" }, action)),
    ),
  );
}

addEventListener("hashchange", () => (overlay.dialog = null));

export const overlays = () => [
  overlay.dialog && dialog(overlay.dialog),
  h(
    ".notices",
    { role: "status" },
    overlay.notice && h(".notice", overlay.notice instanceof Error ? problem(overlay.notice) : overlay.notice),
  ),
];
