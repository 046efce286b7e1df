// What a session looks like after an event. These functions change nothing that they are given.

import { isLast } from "./connection.js";

export const BLANK = Object.freeze({
  loaded: false,
  error: null,
  session: null,
  clientData: {},
  resources: {},
  versions: {},
  eventId: 0,
  openRequests: [],
  questions: [],
  items: [],
  nextCursor: null,
  streaming: [],
});

/** The snapshot with the event applied, and whether only the server can say the rest. */
export function advance(snapshot, event) {
  if (event.id <= snapshot.eventId) return [snapshot, false];
  if (isLast(event)) return [withoutRequest(snapshot, event.requestId), true];
  switch (event.type) {
    case "request.created":
      return [withRequest(snapshot, event.requestId), false];
    case "state_change":
      return changeState(snapshot, event);
    case "resource_change":
      return [changeResource(snapshot, event), true]; // A scope's derived values may read it.
    case "metadata_change":
      return [{ ...snapshot, session: snapshot.session && { ...snapshot.session, metadata: event.metadata } }, false];
    case "item_added":
      if (snapshot.items.some((item) => item.id >= event.item.id)) return [snapshot, false];
      return [{ ...snapshot, items: [...snapshot.items, event.item] }, false];
    case "question_opened":
      if (snapshot.questions.some(({ id }) => id === event.question.id)) return [snapshot, false];
      return [{ ...snapshot, questions: [...snapshot.questions, event.question] }, false];
    case "question_closed":
      return [{ ...snapshot, questions: snapshot.questions.filter(({ id }) => id !== event.questionId) }, false];
    default:
      return [snapshot, false];
  }
}

export const withRequest = (snapshot, id) =>
  snapshot.openRequests.includes(id) ? snapshot : { ...snapshot, openRequests: [...snapshot.openRequests, id] };

export const withoutRequest = (snapshot, id) => ({
  ...snapshot,
  openRequests: snapshot.openRequests.filter((other) => other !== id),
  questions: snapshot.questions.filter(({ requestId }) => requestId !== id),
});

function changeState(snapshot, { scope, version, delta, stale }) {
  const known = snapshot.versions[scope];
  // With no version, either the scope shows nothing, or this request is the first to have it, as with an org.
  if (known === undefined) return [snapshot, stale || delta.length > 0];
  // A gap is another session's write to a user or an org. Going back is a new request's own state.
  if (version !== known + 1) return [snapshot, true];
  const clientData = { ...snapshot.clientData, [scope]: delta.reduce(edit, snapshot.clientData[scope]) };
  return [{ ...snapshot, clientData, versions: { ...snapshot.versions, [scope]: version } }, stale];
}

function changeResource(snapshot, { scope, name, version, delta, content }) {
  const known = snapshot.resources[scope]?.[name];
  if (version !== known?.version + 1) return snapshot;
  const resource = { ...known, version, state: delta.reduce(edit, known.state), ...(content != null && { content }) };
  return {
    ...snapshot,
    resources: { ...snapshot.resources, [scope]: { ...snapshot.resources[scope], [name]: resource } },
  };
}

function edit(value, { op, path: [step, ...rest], value: given }) {
  const inner = rest.length ? edit(value?.[step], { op, path: rest, value: given }) : given;
  if (typeof step === "number") return Object.assign([...(value ?? [])], { [step]: inner });
  const copy = { ...value, [step]: inner };
  if (op === "delete" && !rest.length) delete copy[step];
  return copy;
}

/** The text that generators are producing. No snapshot from the server holds it, so every event counts. */
export function stream(streaming, event) {
  const { requestId, block, step, attempt, text } = event;
  if (event.type !== "text.delta") return streaming;
  const known = streaming.find((draft) => draft.requestId === requestId && draft.step === step);
  const draft = { requestId, block, step, attempt, text: known?.attempt === attempt ? known.text + text : text };
  return known ? streaming.map((other) => (other === known ? draft : other)) : [...streaming, draft];
}
