// What the type declarations must refuse, and what they must allow with no types given.

import { createClient, type Item, type ToolCallItem, type ToolResultItem } from "entityrt";
import { useClientData } from "entityrt/react";
import { session } from "./page.js";

// @ts-expect-error: the flow exposes no such name
useClientData(session, { session: ["secret"] });
// @ts-expect-error: it was not asked for
useClientData(session, { session: ["lines"] }).session?.message_count;
// @ts-expect-error: a scope is undefined until it has loaded
useClientData(session, { user: ["visits"] }).user.visits;
// @ts-expect-error: the flow has no such action
session.run("sing", "hello");
// @ts-expect-error: the input is text
session.run("say", 7);

export const output: Promise<string> = session.run("say", "hello");

const untyped = createClient({ flowKind: "chat" }).session("s");
untyped.run("anything");
untyped.run("anything", { text: "hello" }, { onEvent: (event) => event.type === "text.delta" && event.text });
export const anything: unknown = useClientData(untyped, { session: ["any"] }).session?.any;

const isCall = (item: Item): item is ToolCallItem => item.type === "tool.call";
const isResult = (item: Item): item is ToolResultItem => item.type === "tool.result";
export const tools: string[] = untyped.getSnapshot().items.filter(isCall).map((item) => item.content.tool);
// @ts-expect-error: a call that failed has no result
untyped.getSnapshot().items.filter(isResult).map((item) => item.content.result);
