import { createClient } from "entityrt";
import { useClientData, useQuestions, useSession } from "entityrt/react";
import { StrictMode } from "react";
import { createRoot } from "react-dom/client";

export type Data = {
  session: { message_count: number; lines: string[] };
  user: { visits: number };
  org: { left: number };
  request: { stage: string };
};
export type Actions = Record<"say" | "ponder" | "muse" | "confirm", (text: string) => string>;

const baseUrl = new URLSearchParams(location.search).get("server") ?? "";
export const session = createClient<Data, Actions>({ flowKind: "chat", baseUrl, userId: "ada", orgId: "acme" }).session(
  "s",
);

function Counts() {
  const data = useClientData(session, { session: ["message_count"], org: ["left"], request: ["stage"] });
  return (
    <p id="counts">
      {data.session?.message_count} sent, {data.org?.left} left, {data.request?.stage}
    </p>
  );
}

let renders = 0;

function Visits() {
  const { user } = useClientData(session, { user: ["visits"] });
  return (
    <p id="visits" data-renders={++renders}>
      {user?.visits}
    </p>
  );
}

function Conversation() {
  const { items, streaming, openRequests } = useSession(session);
  return (
    <>
      <ol>
        {items.map((item) => (
          <li key={item.id}>{String(item.content)}</li>
        ))}
      </ol>
      <p id="streaming">{streaming.map((draft) => draft.text)}</p>
      <p id="open">{openRequests.length}</p>
      {(["say", "ponder", "muse", "confirm"] as const).map((action) => (
        <button key={action} onClick={() => session.start(action, "<b>hi</b>")}>
          {action}
        </button>
      ))}
    </>
  );
}

function Questions() {
  return (
    <div id="questions">
      {useQuestions(session).map(({ id, prompt }) => (
        <button key={id} onClick={() => session.answer(id, true)}>
          {prompt}
        </button>
      ))}
    </div>
  );
}

createRoot(document.getElementById("root")!).render(
  <StrictMode>
    <Counts />
    <Visits />
    <Conversation />
    <Questions />
  </StrictMode>,
);
