// Views ask for what they show while they draw. An answer is kept for as long as some view asks for it,
// and is fetched again when a stream that it depends on grows.

import { redraw } from "./frames.js";
import { call } from "./server.js";

/** Before a query is repeated it waits this many times as long as it took, which leaves the server time to work. */
const REST = 3;
const AGAIN = 1000;

const ALL = Symbol("all streams");
const queries = new Map();

/**
 * `{data, error, current, fresh}` for one place on the page, its `slot`. While a new question is on its way
 * the slot keeps its last data and `current` is false, so nothing flickers. `dependsOn(stream)` says
 * whether that stream's growth can change the answer, which is `fresh` until it does.
 */
export function query(slot, route, parameters, dependsOn = () => false) {
  return ask(slot, route, parameters, { dependsOn });
}

/** A search of all entities, which finds URLs. It is slow, so later only those that change are searched again. */
export function search(slot, route, parameters) {
  return ask(slot, route, parameters, { dependsOn: () => true, isSearch: true });
}

function ask(slot, route, parameters, options) {
  const question = JSON.stringify([route, parameters]);
  if (!queries.has(slot)) queries.set(slot, { interest: new AbortController() });
  const entry = Object.assign(queries.get(slot), options, { used: true });
  if (entry.question !== question) Object.assign(entry, { question, route, parameters, grown: ALL, resting: null });
  if (isStale(entry) && !entry.busy && !entry.resting) refresh(entry);
  const current = entry.answered === question;
  return { data: entry.data, error: entry.error, current, fresh: current && !isStale(entry) && !entry.busy };
}

const isStale = ({ grown }) => grown === ALL || grown.size > 0;

// One request at a time for each slot: a slow server is asked less often instead of falling behind.
async function refresh(entry) {
  const { question, route, parameters, grown, data, interest } = entry;
  const started = performance.now();
  Object.assign(entry, { grown: new Set(), busy: true });
  try {
    const isPartial = entry.isSearch && data && grown !== ALL;
    const answer = await call(route, isPartial ? { ...parameters, among: [...grown] } : parameters, interest.signal);
    entry.data = isPartial ? [...answer, ...data.filter((url) => !grown.has(url))] : answer;
    entry.error = undefined;
  } catch (error) {
    // What was shown stays while the server is away. The header says that it is not live.
    if (error.status || entry.answered !== question) Object.assign(entry, { data: undefined, error });
  }
  Object.assign(entry, { answered: question, busy: false });
  if (entry.question === question) rest(entry, (performance.now() - started) * REST);
  redraw();
}

function rest(entry, milliseconds) {
  entry.resting = setTimeout(() => {
    entry.resting = null;
    if (isStale(entry)) redraw();
  }, milliseconds);
}

/** Ask a slot's question again in a moment, for an answer that can change with no stream growing. */
export function askAgain(slot) {
  const entry = queries.get(slot);
  entry.again ??= setTimeout(() => {
    Object.assign(entry, { again: null, grown: ALL });
    redraw();
  }, AGAIN);
}

/** These streams grew, or with null, any may have. */
export function invalidate(streams) {
  for (const entry of queries.values()) {
    if (streams === null) entry.grown = ALL;
    if (entry.grown !== ALL) streams.filter(entry.dependsOn).forEach((stream) => entry.grown.add(stream));
  }
  redraw();
}

/** Call after each drawing. */
export function forgetUnused() {
  for (const [slot, entry] of queries) {
    if (!entry.used) {
      entry.interest.abort();
      queries.delete(slot);
    }
    entry.used = false;
  }
}
