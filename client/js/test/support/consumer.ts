// A user's code, which package.test.js compiles against the packed package and never runs.
import {
  browserStorage,
  Connection,
  type Gap,
  type HubError,
  Keeper,
  type Loss,
  type Member,
  type Message,
  tokenService,
} from "@signalhub/client";
import { useConnection, usePresence, useSubscription } from "@signalhub/client/react";

interface Story {
  title: string;
}
interface Events {
  story: Story;
  count: number;
}
declare const signal: AbortSignal | undefined;
const tokens = new Keeper({ source: tokenService(), storage: browserStorage() });

const untyped: Connection = new Connection({ url: "", tokens });
export const reached: Promise<number> = untyped.publish("topic", "any type", [1], { signal });
untyped.on("message", (message: Message) => untyped.reply(message, message.type, message.payload));
untyped.subscribe<Story>("news", (message) => message.payload.title, { signal });
// @ts-expect-error
untyped.subscribe("news", (message) => message.payload.title);
// @ts-expect-error
untyped.on("no such event", () => {});
untyped.on("gap", ({ stream, name, reason }: Gap) => [stream, name, reason]);
untyped.on("gap", (nothing: undefined) => nothing);
untyped.on("connected", ({ resumed }) => resumed);
export const inferred = (hub: InstanceType<typeof Connection>) => hub.send("@(bob)", "any type", 1);
export const narrowed = (hub: unknown) => hub instanceof Connection && hub.send("@(bob)", "any type", 1);
export class Chat extends Connection {
  say = (line: string) => this.publish("chat", "line", line);
}
export class Counter extends Connection<Events> {}

const typed = new Connection<Events>({ url: "", tokens });
const onStory = (message: Message<Story>) => message.payload.title;
typed.once("message", (message) => (message.type === "story" ? message.payload.title : message.payload.toFixed()));
typed.subscribe("news", onStory);
typed.unsubscribe("news", onStory);
typed.send("@(bob)", "count", 1);
export const story: Promise<Message<Story>> = typed.request<Story>("@(bob)", "count", 1);
// @ts-expect-error
typed.send("@(bob)", "count", "one");
// @ts-expect-error
typed.publish("news", "no such type");

const onMembers = (members: Member<Story>[]) => members.map(({ address, data, since }) => [address, data.title, since]);
export const watching: Promise<void> = typed.watchPresence("room", onMembers, { signal });
typed.unwatchPresence("room", onMembers);
typed.enter("room", { title: "" }).then(() => typed.leave("room"));
// @ts-expect-error
typed.watchPresence("room", (members) => members[0]?.data.title);
typed.on("lost", (name: string) => name);
typed.on("lost", (name, what): [string, Loss] => [name, what]);

export const causeOf = (error: HubError): unknown => error.cause;
export function useHeadline(): void {
  useConnection(typed);
  useConnection(untyped);
  usePresence(typed, "room", { title: "" }).members.map((member) => member.data.title);
  useSubscription<Story>(typed, "news", (message) => message.payload.title);
}
