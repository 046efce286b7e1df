// React hooks. react.d.ts documents them.

import { useMemo, useSyncExternalStore } from "react";
import { BLANK } from "./snapshots.js";

const NO_SESSION = { subscribe: () => () => {}, getSnapshot: () => BLANK };

export function useSession(session) {
  const { subscribe, getSnapshot } = session ?? NO_SESSION;
  return useSyncExternalStore(subscribe, getSnapshot, NO_SESSION.getSnapshot);
}

export const useClientData = (session, names) => usePart(session, ({ clientData }) => pick(clientData, names));

export const useQuestions = (session) => usePart(session, ({ questions }) => questions);

function usePart(session, select) {
  const { subscribe, getSnapshot } = session ?? NO_SESSION;
  // React compares text by value, so the component renders again only when the selected part differs.
  const asText = (snapshot) => JSON.stringify(select(snapshot));
  const text = useSyncExternalStore(
    subscribe,
    () => asText(getSnapshot()),
    () => asText(BLANK),
  );
  return useMemo(() => JSON.parse(text), [text]);
}

function pick(clientData, names) {
  if (!names) return clientData;
  const from = (scope) => Object.fromEntries(names[scope].map((name) => [name, clientData[scope][name]]));
  return Object.fromEntries(
    Object.keys(names)
      .filter((scope) => names[scope] && clientData[scope])
      .map((scope) => [scope, from(scope)]),
  );
}
