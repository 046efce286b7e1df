import type { ClientData, Question, Session, Snapshot } from "./index.js";

type Source<Data extends ClientData> = Pick<Session<Data>, "getSnapshot" | "subscribe"> | null | undefined;

type Names<Data> = { readonly [Scope in keyof Data]?: readonly (keyof NonNullable<Data[Scope]>)[] };

type Picked<Data, Chosen extends Names<Data>> = {
  [Scope in keyof Chosen & keyof Data]?: Pick<
    NonNullable<Data[Scope]>,
    NonNullable<Chosen[Scope]>[number] & keyof NonNullable<Data[Scope]>
  >;
};

/**
 * The named client data, by scope, or with no names, all of it. A scope is undefined until it has loaded.
 * The component renders again only when one of these values changes, during a request as well as after it.
 */
export function useClientData<Data extends ClientData, const Chosen extends Names<Data>>(
  session: Source<Data>,
  names: Chosen,
): Picked<Data, Chosen>;
export function useClientData<Data extends ClientData>(session: Source<Data>): Partial<Data>;

/** The open questions that are meant for the user, oldest first. Answer one with `session.answer(id, value)`. */
export function useQuestions<Data extends ClientData>(session: Source<Data>): Question[];

/** The whole snapshot: items, streaming text, open requests and errors too. */
export function useSession<Data extends ClientData>(session: Source<Data>): Snapshot<Data>;

export {};
