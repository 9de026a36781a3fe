// The URLs of the pages: #/topics, #/actor/ann, #/topic/chat%2F1.

/**
 * What a page does when it is opened. It returns what brings it up to date, given the hub's time.
 * @typedef {(name: string, left: AbortSignal) => (now: number) => Promise<void>} Page
 */

/** @type {(kind: string, name: string) => string} */
export const hashOf = (kind, name) => `#/${kind}/${encodeURIComponent(name)}`;

/** @param {string} address or a path, which stays as it is */
export const pathOf = (address) => address.replace(/^@\((.*)\)$/s, "$1");

/** @type {(path: string, text?: string) => import("./dom.js").Cell} */
export const actorLink = (path, text = path) => ({ text, href: hashOf("actor", path) });

/** @param {string} address */
export const addressLink = (address) => actorLink(pathOf(address), address);

/** @type {(topic: string) => import("./dom.js").Cell} */
export const topicLink = (topic) => ({ text: topic, href: hashOf("topic", topic) });

export function currentPlace() {
  const [, kind = "", name = ""] = /^#?\/?([^/]*)\/?(.*)$/s.exec(location.hash) ?? [];
  try {
    return { kind: kind || "overview", name: decodeURIComponent(name) };
  } catch {
    return { kind, name }; // typed by hand, with a bare %
  }
}
