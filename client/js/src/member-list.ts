import type { Answer, Member } from "./messages.js";

/** A topic's members, put together from the hub's `hub:presence` frames. */
export class MemberList {
  /** Unset until a list begins: the frames before that are the rest of an earlier watch. */
  #members?: Map<string, Member>;
  #isComplete?: boolean | undefined;

  apply({ members, left, first, last }: Answer): void {
    if (first) this.#members = new Map();
    if (first || last) this.#isComplete = last;
    for (const member of members ?? []) this.#members?.set(member.address, member);
    for (const address of left ?? []) this.#members?.delete(address);
  }

  /** Returns them sorted by address, or nothing while a part is missing. */
  read(): Member[] | undefined {
    if (!this.#isComplete || !this.#members) return;
    return [...this.#members.values()].sort((a, b) => (a.address < b.address ? -1 : 1));
  }
}

/** A member that no frame has named since is the same object, so a change in a large room encodes little. */
export const isSameList = (a: Member[], b: Member[]): boolean =>
  a.length === b.length && a.every((member, i) => member === b[i] || JSON.stringify(member) === JSON.stringify(b[i]));
