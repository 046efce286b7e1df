// The server's routes. Addresses are relative to this file's, because the app may be mounted under any prefix.

import { reactive } from "./frames.js";

export const address = (path) => new URL(`../../../${path}`, import.meta.url);

/** `isRefused` says that the server has stopped accepting this browser's token or other credentials. */
export const session = reactive({ isRefused: false });

/** Call one of the inspector's own routes. */
export const call = (route, parameters, signal) => post(`inspector/api/${route}`, parameters, { signal });

/** Give an entity a command of the public API: send, answer, retry, pause and so on. */
export const command = (name, url, body = {}, headers = {}) =>
  post(`v1/${name}/${encodeURIComponent(url)}`, body, { headers });

/** JSON that is sent as it was typed. A JavaScript number would turn 1.0 into 1, and round a long integer. */
export class JsonText {
  constructor(text) {
    JSON.parse(text);
    this.text = text;
  }
}

/** What was typed, as JSON if it is JSON, and otherwise as text. */
export function jsonOrText(text) {
  try {
    return text.trim() ? new JsonText(text) : null;
  } catch (error) {
    // A slip in an object would otherwise go out as a string, and fail far from here.
    if (/^\s*[[{]/.test(text))
      throw new Error(`This is not valid JSON: ${error.message}. Quote it to send it as text.`);
    return text;
  }
}

export function encode(body) {
  const json = (value) => (value instanceof JsonText ? value.text : JSON.stringify(value));
  const fields = Object.entries(body).filter(([, value]) => value !== undefined);
  return `{${fields.map(([name, value]) => `${JSON.stringify(name)}:${json(value)}`)}}`;
}

async function post(path, body, { headers, signal }) {
  const request = { method: "POST", headers: { "content-type": "application/json", ...headers }, body: encode(body) };
  const unreachable = () => {
    throw new Error("The server cannot be reached.");
  };
  const response = await fetch(address(path), { ...request, signal }).catch(unreachable);
  const text = await response.text().catch(unreachable);
  if (response.ok || response.status === 401) session.isRefused = !response.ok;
  if (response.ok) return text ? parse(text) : null;
  throw Object.assign(new Error(refusal(text) ?? `The server answered ${response.status}.`), {
    status: response.status,
  });
}

/** The server has set its cookie by now, so `?token=` need not stay in the address bar, the history or a copied link. */
export function removeTokenFromAddress() {
  const url = new URL(location);
  if (!url.searchParams.has("token")) return;
  url.searchParams.delete("token");
  history.replaceState(null, "", url);
}

function refusal(text) {
  try {
    return JSON.parse(text).error.message;
  } catch {
    return undefined;
  }
}

/** `JSON.parse`, except that an integer too large for a JavaScript number keeps its digits. */
function parse(text) {
  if (!JSON.rawJSON || !/\d{16}/.test(text)) return JSON.parse(text);
  return JSON.parse(text, (_, value, { source }) =>
    typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source) ? JSON.rawJSON(source) : value,
  );
}
