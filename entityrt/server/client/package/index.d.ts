export type ScopeName = "request" | "session" | "user" | "org";

/** What a flow exposes and derives, by scope and name. Pass your own to `createClient` for typed reads. */
export type ClientData = { [Scope in ScopeName]?: object };
export type AnyClientData = { [Scope in ScopeName]: Record<string, unknown> };

/** A flow's actions, each written as a function from its input to its output. */
export type Actions<Own> = { [Name in keyof Own]: (input: never) => unknown };
export type AnyActions = Record<string, (input: unknown) => unknown>;

export interface ClientOptions {
  flowKind: string;
  /** Where the app is served or mounted. The default is the page's own origin. */
  baseUrl?: string | URL;
  /** The server ignores these two if it has an auth hook. */
  userId?: string;
  orgId?: string;
  /** Sent with every call, such as `authorization` or `x-tenant-id`. A function is asked each time. */
  headers?: Record<string, string> | (() => Record<string, string> | Promise<Record<string, string>>);
  credentials?: RequestCredentials;
  fetch?: typeof fetch;
}

export function createClient<Data extends ClientData = AnyClientData, Own extends Actions<Own> = AnyActions>(
  options: ClientOptions,
): Client<Data, Own>;

export interface Client<Data extends ClientData = AnyClientData, Own extends Actions<Own> = AnyActions> {
  sessions: {
    createSession(fields?: Partial<Metadata> & { sessionId?: string }): Promise<SessionInfo>;
    /** The user's, newest first. */
    listSessions(page?: Page): Promise<{ sessions: SessionInfo[]; nextCursor: string | null }>;
  };
  /** The same object for the same id. It costs nothing until it is used. */
  session(sessionId: string): Session<Data, Own>;
  /** A request's events up to its last, each once, across lost connections. */
  events(requestId: string, options?: { after?: number; signal?: AbortSignal }): AsyncGenerator<RequestEvent, void>;
}

export interface Session<Data extends ClientData = AnyClientData, Own extends Actions<Own> = AnyActions> {
  readonly id: string;
  /** Run an action. By the time that its output comes, the snapshot includes all that it did. */
  run<Name extends keyof Own & string>(action: Name, ...rest: Arguments<Own[Name]>): Promise<ReturnType<Own[Name]>>;
  /** Like `run`, but it resolves as soon as the request is durable. */
  start<Name extends keyof Own & string>(
    action: Name,
    ...rest: Arguments<Own[Name]>
  ): Promise<FlowRequest<ReturnType<Own[Name]>>>;
  /** Resolves to false if the request had ended already. */
  abort(requestId: string): Promise<boolean>;
  /**
   * Answer one of the snapshot's `questions`. It rejects with a `FlowError` of the type "InvalidInput" if the value
   * does not fit, and "QuestionClosed" if the question has had its answer or is no longer asked.
   */
  answer(questionId: string, value: unknown): Promise<void>;
  /** A new object after every change. Do not modify it. */
  getSnapshot(): Snapshot<Data>;
  /** While it has a listener, the session keeps itself current. Returns a function that unsubscribes. */
  subscribe(listener: (snapshot: Snapshot<Data>) => void): () => void;
  /** Fetch the snapshot now. */
  refresh(): Promise<Snapshot<Data>>;
  /** The latest items, oldest first. The cursor leads to earlier ones. */
  items(page?: Page): Promise<{ items: Item[]; nextCursor: string | null }>;
}

type Arguments<Action extends (input: never) => unknown> = undefined extends Parameters<Action>[0]
  ? [input?: Parameters<Action>[0], options?: ActionOptions]
  : [input: Parameters<Action>[0], options?: ActionOptions];

export interface ActionOptions {
  /** The same key gives the same request. By default each call has its own. */
  idempotencyKey?: string;
  onEvent?(event: RequestEvent): void;
}

export interface FlowRequest<Output = unknown> {
  readonly id: string;
  /** Rejects with a `FlowError` if the request fails or is aborted. */
  readonly result: Promise<Output>;
  abort(): Promise<boolean>;
}

export interface Snapshot<Data extends ClientData = AnyClientData> {
  /** False until the server has first answered. */
  loaded: boolean;
  /** Why the snapshot may be out of date. The next good fetch clears it. */
  error: Error | null;
  /** Null until the session exists. */
  session: SessionInfo | null;
  clientData: Partial<Data>;
  resources: { [Scope in ScopeName]?: Record<string, Resource> };
  /** The latest, oldest first. `nextCursor` leads to earlier ones. */
  items: Item[];
  nextCursor: string | null;
  /** The ids of the requests that are running or queued. */
  openRequests: string[];
  /** What those requests are asking the user, oldest first. */
  questions: Question[];
  /** What their generators have said so far. */
  streaming: { requestId: string; block: string; step: string; attempt: number; text: string }[];
}

export interface Page {
  limit?: number;
  cursor?: string | null;
}

export interface Metadata {
  title: string | null;
  description: string | null;
  tags: string[];
}

export interface SessionInfo {
  sessionId: string;
  flowKind: string;
  userId: string;
  orgId: string | null;
  metadata: Metadata;
  turns: number;
  createdAt: string;
  updatedAt: string;
}

export interface Item {
  id: number;
  requestId: string;
  turn: number;
  type: string;
  role: string;
  content: unknown;
  createdAt: string;
}

/** A call that a generator with `show_tool_calls` has begun. */
export interface ToolCallItem extends Item {
  type: "tool.call";
  role: "assistant";
  content: { block: string; tool: string; args: Record<string, unknown> };
}

/** How that call ended. `call` is the id of its `ToolCallItem`. */
export interface ToolResultItem extends Item {
  type: "tool.result";
  role: "tool";
  content: { call: number; tool: string } & ({ result: unknown } | { error: string });
}

/** A question that a request has put to the session's user. */
export interface Question {
  id: string;
  requestId: string;
  prompt: string;
  data: unknown;
  /** The JSON Schema of an answer. */
  schema: Record<string, unknown>;
  /** When it closes if nobody has answered. */
  deadline: string | null;
}

export interface Resource {
  state: Record<string, unknown>;
  version: number;
  content?: string;
}

interface Change {
  version: number;
  delta: { op: "set" | "delete"; path: [string] | [string, string | number]; value?: unknown }[];
  /** Whether more has changed than the delta says. */
  stale: boolean;
}

export type RequestEvent = { id: number; requestId: string } & (
  | { type: "request.created"; action: string }
  | ({ type: "state_change"; scope: ScopeName | "sequencer" } & Change)
  | ({ type: "resource_change"; scope: ScopeName; name: string; content?: string } & Change)
  | { type: "item_added"; item: Item }
  | { type: "metadata_change"; metadata: Metadata }
  | { type: "question_opened"; question: Question }
  | { type: "question_closed"; questionId: string }
  | { type: "text.delta"; block: string; step: string; attempt: number; text: string }
  | { type: "request.completed"; output: unknown }
  | { type: "request.failed"; error: { type: string; message: string } }
  | { type: "request.aborted" }
);

export class FlowError extends Error {
  private constructor();
  /** The server's name for it, such as "InvalidInput"; or "Aborted" or "Unreachable". */
  readonly type: string;
  /** Set if a call was refused. */
  readonly status: number | undefined;
}

export {};
