// The flow routes, and what to do when they cannot be reached.

const ENDINGS = ["request.completed", "request.failed", "request.aborted"];
const PASSING = [429, 502, 503, 504];
const ATTEMPTS = 5;
const [FIRST_DELAY, LONGEST_DELAY] = [100, 5000];
/** The server sends something every 15 seconds, so a longer silence is a connection that died unannounced. */
const LONGEST_SILENCE = 40_000;

export class FlowError extends Error {
  name = "FlowError";

  constructor({ type, message }, { status, cause } = {}) {
    super(message, { cause });
    Object.assign(this, { type, status });
  }
}

export const isLast = (event) => ENDINGS.includes(event.type);

/** Whether trying again may help. */
export const isPassing = (error) => error.type === "Unreachable" || PASSING.includes(error.status);

/** The jitter keeps a restarted server's clients from all coming back at once. */
export const delayAfter = (failures) =>
  Math.min(LONGEST_DELAY, FIRST_DELAY * 2 ** failures) * (0.5 + Math.random() / 2);

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

const unreachable = (cause) =>
  new FlowError({ type: "Unreachable", message: "The server cannot be reached." }, { cause });

// Not `randomUUID`, which a page served over plain HTTP lacks.
const randomId = () =>
  Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, "0")).join("");

export class Connection {
  #options;
  #claims;
  #kind;

  constructor(options) {
    this.#options = options;
    this.#claims = { userId: options.userId, orgId: options.orgId };
    this.#kind = encodeURIComponent(options.flowKind);
  }

  // Both of these name what they make before they ask, so that asking again after a lost answer makes no second.

  createSession({ sessionId = `sess_${randomId()}`, ...metadata }) {
    return this.#insist(`${this.#kind}/sessions`, { body: { sessionId, ...metadata } });
  }

  start(sessionId, action, input, idempotencyKey = randomId()) {
    const headers = { "idempotency-key": idempotencyKey };
    return this.#insist(`${this.#kind}/actions/${encodeURIComponent(action)}`, { body: { sessionId, input }, headers });
  }

  abort(requestId) {
    return this.#insist(`${this.#kind}/requests/${encodeURIComponent(requestId)}/abort`, { body: {} });
  }

  /** It is sent only once. If it were sent again after a lost reply, it would be refused as a second answer. */
  answer(sessionId, questionId, value = null) {
    const [session, question] = [sessionId, questionId].map(encodeURIComponent);
    return this.#json(`${this.#kind}/sessions/${session}/questions/${question}/answer`, { body: { value } });
  }

  listSessions({ limit, cursor }) {
    return this.#json(`${this.#kind}/sessions`, { query: { limit, cursor } });
  }

  state(sessionId, { limit, cursor } = {}) {
    const query = { flowKind: this.#options.flowKind, limit, cursor };
    return this.#json(`sessions/${encodeURIComponent(sessionId)}/state`, { query });
  }

  /** Each event once, in order, across any number of lost connections. `onResume` hears of each new one. */
  async *events(requestId, { after, signal, onResume }) {
    const path = `${this.#kind}/requests/${encodeURIComponent(requestId)}/stream`;
    for (let failures = 0, isFirst = true; !signal?.aborted; failures += 1, isFirst = false) {
      const line = new AbortController();
      const hangUp = () => line.abort();
      signal?.addEventListener("abort", hangUp);
      try {
        const response = await this.#fetch(path, { query: { after }, signal: line.signal });
        if (!isFirst) onResume?.();
        for await (const event of serverSentEvents(response.body, hangUp)) {
          if (signal?.aborted) return;
          [after, failures] = [event.id, 0];
          yield event;
          if (isLast(event)) return;
        }
      } catch (error) {
        if (!isPassing(error)) throw error;
      } finally {
        signal?.removeEventListener("abort", hangUp);
        hangUp();
      }
      if (!signal?.aborted) await sleep(delayAfter(failures));
    }
  }

  async #insist(path, request) {
    for (let failures = 0; ; failures += 1) {
      try {
        return await this.#json(path, request);
      } catch (error) {
        if (!isPassing(error) || failures + 1 === ATTEMPTS) throw error;
        await sleep(delayAfter(failures));
      }
    }
  }

  async #json(path, request) {
    const response = await this.#fetch(path, request);
    return response.json().catch((cause) => Promise.reject(unreachable(cause)));
  }

  async #fetch(path, { query, body, headers, signal }) {
    const { baseUrl = "", fetch = globalThis.fetch, headers: own, credentials } = this.#options;
    const given = Object.entries(body ? {} : { ...this.#claims, ...query }).filter(([, value]) => value != null);
    const address = `${String(baseUrl).replace(/\/$/, "")}/api/flows/${path}${given.length ? "?" : ""}`;
    const request = {
      method: body ? "POST" : "GET",
      headers: {
        ...(typeof own === "function" ? await own() : own),
        ...(body && { "content-type": "application/json" }),
        ...headers,
      },
      body: body && JSON.stringify({ ...body, ...this.#claims }),
      cache: "no-store",
      credentials,
      signal,
    };
    const response = await fetch(address + new URLSearchParams(given), request).catch((cause) => {
      throw unreachable(cause);
    });
    if (response.ok) return response;
    const { status } = response;
    const refusal = await response.json().catch(() => null);
    const error = refusal?.error?.message
      ? refusal.error
      : { type: "HttpError", message: `The server answered ${status}.` };
    throw new FlowError(error, { status });
  }
}

/** The events' data, until the stream ends or breaks. EventSource would do, but it cannot send a header. */
async function* serverSentEvents(body, hangUp) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ;) {
    const silence = setTimeout(hangUp, LONGEST_SILENCE);
    const { done, value } = await reader.read().catch(() => ({ done: true }));
    clearTimeout(silence);
    if (done) return;
    const lines = value.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop();
    // The server writes each event's JSON on one line, with its id and type inside.
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice("data:".length));
  }
}
