// A session that keeps itself current: a snapshot from the server, and on top of it, the events that came later.

import { delayAfter, FlowError, isLast, isPassing } from "./connection.js";
import { advance, BLANK, stream, withoutRequest, withRequest } from "./snapshots.js";

/** A browser allows six connections to a host. Requests run in order, so the later ones have nothing to tell yet. */
const MOST_FOLLOWED = 2;
const ABORTED = { type: "Aborted", message: "The request was aborted." };

export class Session {
  #connection;
  #snapshot = BLANK;
  #listeners = new Set();
  /** By request id: `line`, while it is being read; `waiters`, who started it here. */
  #followed = new Map();
  /** The events that have come since a snapshot was asked for, or null while none is. */
  #meanwhile = null;
  #fetching = null;
  #nextFetch = null;
  #failures = 0;
  #retry;

  constructor(connection, id) {
    this.#connection = connection;
    this.id = id;
  }

  getSnapshot = () => this.#snapshot;

  subscribe = (listener) => {
    const own = () => listener(this.#snapshot);
    if (this.#listeners.add(own).size === 1) {
      this.#watch("addEventListener");
      this.#catchUp();
    }
    return () => {
      if (this.#listeners.delete(own) && !this.#listeners.size) this.#watch("removeEventListener");
      this.#follow();
    };
  };

  async run(action, input, options) {
    return (await this.start(action, input, options)).result;
  }

  async start(action, input, { idempotencyKey, onEvent } = {}) {
    const { requestId: id } = await this.#connection.start(this.id, action, input, idempotencyKey);
    const result = new Promise((resolve, reject) => {
      // From its first event again, in case a snapshot named the request before its own answer came.
      const waiters = [...this.#forget(id), { resolve, reject, onEvent }];
      this.#followed.set(id, { waiters });
    });
    result.catch(() => {}); // Nobody has to ask for it.
    this.#publish(withRequest(this.#snapshot, id));
    if (!this.#snapshot.loaded) this.#catchUp();
    return { id, result, abort: () => this.abort(id) };
  }

  async abort(requestId) {
    const { aborted } = await this.#connection.abort(requestId);
    if (this.#followed.has(requestId)) this.#read(requestId); // Even if it was waiting its turn to be read.
    return aborted;
  }

  /** Whether it is taken or refused, the snapshot says by then which questions are still open. */
  async answer(questionId, value) {
    await this.#connection.answer(this.id, questionId, value).finally(this.#catchUp);
  }

  async items(page = {}) {
    const { items, nextCursor } = await this.#connection.state(this.id, page);
    return { items, nextCursor };
  }

  /** One fetch at a time. Whoever asks during one shares the next, because this one may be too old for them. */
  refresh() {
    if (!this.#fetching) return (this.#fetching = this.#fetch().finally(() => (this.#fetching = null)));
    const again = () => {
      this.#nextFetch = null;
      return this.refresh();
    };
    return (this.#nextFetch ??= this.#fetching.then(again, again));
  }

  async #fetch() {
    clearTimeout(this.#retry);
    this.#meanwhile = [];
    try {
      const state = await this.#connection.state(this.id).catch((error) => {
        if (error.type === "SessionNotFound") return BLANK; // Its first action will create it.
        throw error;
      });
      let snapshot = { ...state, loaded: true, error: null, streaming: this.#snapshot.streaming };
      for (const event of this.#meanwhile) [snapshot] = advance(snapshot, event);
      this.#failures = 0;
      this.#publish([...this.#followed.keys()].reduce(withRequest, snapshot));
      return this.#snapshot;
    } catch (error) {
      if (isPassing(error)) this.#retry = setTimeout(this.#catchUpIfWatched, delayAfter(this.#failures++));
      this.#publish({ ...this.#snapshot, error });
      throw error;
    } finally {
      this.#meanwhile = null;
    }
  }

  /** A failure is told through the snapshot's `error`. */
  #catchUp = () => this.refresh().catch(() => {});

  #catchUpIfWatched = () => this.#listeners.size && !globalThis.document?.hidden && this.#catchUp();

  /** Another tab or device may have acted while this one was away. */
  #watch(method) {
    globalThis[method]?.("online", this.#catchUpIfWatched);
    globalThis.document?.[method]("visibilitychange", this.#catchUpIfWatched);
  }

  #publish(snapshot) {
    const isNew = snapshot !== this.#snapshot;
    this.#snapshot = snapshot;
    this.#follow();
    if (isNew) for (const listener of [...this.#listeners]) tell(listener);
  }

  /** Read the events of the oldest open requests that anybody cares about. */
  #follow() {
    const isWanted = (id) => this.#listeners.size > 0 || this.#followed.get(id)?.waiters.length > 0;
    for (const id of this.#followed.keys()) if (!isWanted(id)) this.#forget(id);
    for (const id of this.#snapshot.openRequests.filter(isWanted)) {
      if (!this.#followed.has(id)) this.#followed.set(id, { waiters: [] });
    }
    for (const id of [...this.#followed.keys()].slice(0, MOST_FOLLOWED)) this.#read(id);
  }

  /** Stop reading a request, and return its waiters. */
  #forget(id) {
    const { line, waiters = [] } = this.#followed.get(id) ?? {};
    line?.abort();
    this.#followed.delete(id);
    const streaming = this.#snapshot.streaming.filter((draft) => draft.requestId !== id);
    if (streaming.length < this.#snapshot.streaming.length) this.#snapshot = { ...this.#snapshot, streaming };
    return waiters;
  }

  async #read(id) {
    const followed = this.#followed.get(id);
    if (followed.line) return;
    const { signal } = (followed.line = new AbortController());
    try {
      for await (const event of this.#connection.events(id, { signal, onResume: this.#catchUp })) {
        for (const { onEvent } of followed.waiters) tell(onEvent, event);
        if (isLast(event)) return await this.#end(id, event);
        this.#take(event);
      }
    } catch (error) {
      if (signal.aborted) return;
      for (const { reject } of this.#close(id, { error })) reject(error);
    }
  }

  #take(event) {
    this.#meanwhile?.push(event);
    const [snapshot, isStale] = advance(this.#snapshot, event);
    const streaming = stream(snapshot.streaming, event);
    this.#publish(streaming === snapshot.streaming ? snapshot : { ...snapshot, streaming });
    if (isStale) this.#catchUp();
  }

  /** A result comes only once the snapshot includes all that its request did. */
  async #end(id, event) {
    this.#meanwhile?.push(event);
    const waiters = this.#close(id);
    await this.#catchUp();
    for (const { resolve, reject } of waiters) {
      if (event.type === "request.completed") resolve(event.output);
      else reject(new FlowError(event.error ?? ABORTED));
    }
  }

  #close(id, changes) {
    const waiters = this.#forget(id);
    this.#publish({ ...withoutRequest(this.#snapshot, id), ...changes });
    return waiters;
  }
}

/** A callback that throws is reported as any uncaught error is, and the session goes on. */
function tell(callback, ...values) {
  try {
    callback?.(...values);
  } catch (error) {
    queueMicrotask(() => {
      throw error;
    });
  }
}
