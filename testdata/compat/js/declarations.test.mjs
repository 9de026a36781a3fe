import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { scratch } from "../../../client/js/test/support/rig.js";
import { findBreaks } from "./declarations.mjs";

const RELEASED = `
export interface Options { url: string; timeout?: number; source?: { renew(held: string): Promise<string> } }
export interface Message<Data = unknown> { id: string; data: Data }
export interface Events { message: Message; gap: undefined }
export type Status = "open" | "closed";
declare class Base { #private; protected link: string; close(): void }
export declare class Client extends Base {
  constructor(options: Options);
  name: string;
  get status(): Status;
  send(to: string | number, data?: unknown): Promise<{ count: number }>;
  on<K extends keyof Events>(event: K, listener: (value: Events[K]) => unknown): void;
}
export declare function use(client: Client): void;
export {};`;

// What is replaced, by what, and the break that this is, if any.
const CHANGES = [
  ["export declare function use", "declare function use", "use is not exported"],
  ["export type Status", "type Status", "Status is not exported"],
  ["timeout?: number;", "", "(options).timeout is gone"],
  ["timeout?: number", "timeout: number", "(options).timeout is required"],
  ["timeout?: number", "timeout?: string", "(options).timeout has changed"],
  ["url: string;", "url: string; key: string;", "(options).key is required"],
  ["Promise<string> }", "Promise<string>; end(): void }", "source.end is required"],
  ["held: string", "held: string | null", "renew(held) has changed"],
  ["close(): void", "protected close(): void", "close is gone"],
  ["name: string", "readonly name: string", "name is read-only"],
  ["to: string | number", "to: string", "send(to) has changed"],
  ["data?: unknown", "data: unknown", "send needs more arguments"],
  [", data?: unknown", "", "send(data) is gone"],
  ["count: number", "count?: number", "send().count has changed"],
  ["; gap: undefined", "", "gap is gone"],
  ["id: string", "id: number", "message.id has changed"],
  ["<Data = unknown> { id: string; data: Data }", " { id: string; data: unknown }", "other type parameters"],
  ['"closed"', '"closed" | "lost"', "status has changed"],
  ["url: string;", "url: string | URL; key?: string;"],
  ["held: string", "held: string, signal: AbortSignal"],
  ["data?: unknown", "data?: unknown, options?: Options"],
  ["gap: undefined", "gap: undefined; lost: string"],
  ["id: string", "id: string; offset: number"],
  ["protected link: string;", "pause(): void;"],
  ["close(): void", "close(): Promise<void>"],
];

test("the comparison tells breaks from harmless changes", (t) => {
  const dir = scratch(t);
  const write = (name, text) => {
    writeFileSync(join(dir, `${name}.d.ts`), text);
    return join(dir, `${name}.d.ts`);
  };
  const before = write("released", RELEASED);
  const found = findBreaks(CHANGES.map(([from, to], i) => [before, write(i, RELEASED.replace(from, to))]));
  for (const [i, [from, to, want]] of CHANGES.entries()) {
    assert.ok(RELEASED.includes(from), from);
    const asWanted = want ? found[i].some((sentence) => sentence.includes(want)) : !found[i].length;
    assert.ok(asWanted, `"${from}" to "${to}": got [${found[i]}], want ${want ?? "none"}`);
  }
});
