import { call } from "./api.js";
import { duration, element, input, showRows } from "./dom.js";
import { showLogins } from "./logins.js";

const PAGE_SIZE = 50;

/**
 * @typedef {object} Connection
 * @property {string} sessionId
 * @property {string} actorId
 * @property {string} sub
 * @property {string} remote
 * @property {string} userAgent
 * @property {number} tokenExpiresAt
 * @property {number} [graceEndsAt]
 * @property {number} queuedBytes
 * @property {number} subscriptions
 * @property {string[]} topics
 */

/** The cursor of each page up to the one that is shown. */
let trail = [""];
let next = "";
let latestRequest = 0;

/**
 * @param {Connection} c
 * @param {number} now on the hub's clock
 * @returns {import("./dom.js").Cell[]}
 */
function cells(c, now) {
  const left = c.tokenExpiresAt - now;
  const grace = (c.graceEndsAt ?? 0) - now;
  const more = c.subscriptions - c.topics.length;
  return [
    c.actorId,
    { text: c.sub, className: "link", onclick: () => showLogins(c.sub) },
    left > 0
      ? { text: duration(left), className: left < 60_000 ? "amber" : "" }
      : { text: "expired", className: "red" },
    grace > 0
      ? { text: `${left > 0 ? "open" : "closes in"} ${duration(grace)}`, className: left > 0 ? "" : "red" }
      : "–",
    c.topics.join(", ") + (more > 0 ? ` and ${more} more` : ""),
    c.queuedBytes ? `${Math.ceil(c.queuedBytes / 1024)} KiB` : "–",
    c.remote,
    c.userAgent,
  ];
}

/** @param {number} now */
export async function showConnections(now) {
  const request = ++latestRequest;
  const text = input("search").value.trim();
  const search = text.replace(/^@\((.*?)\)?$/, "$1"); // an actor is listed by its path
  const query = { q: search, after: trail.at(-1) ?? "", limit: String(PAGE_SIZE) };
  /** @type {{connections: Connection[], total: number, next?: string}} */
  const page = await call("connections", query);
  if (request !== latestRequest) return;
  next = page.next ?? "";
  showRows(
    "connections",
    page.connections.map((c) => [c.sessionId, cells(c, now)]),
  );
  element("range").textContent = `${page.total.toLocaleString("en")} found, page ${trail.length}`;
  // A button that is really disabled would drop the keyboard's focus.
  element("previous").ariaDisabled = String(trail.length === 1);
  element("next").ariaDisabled = String(!next);
}

/** @param {() => void} changed */
export function watchConnectionControls(changed) {
  /** @param {string[]} newTrail */
  const go = (newTrail) => {
    [trail, next] = [newTrail, ""];
    changed();
  };
  input("search").oninput = () => go([""]);
  element("previous").onclick = () => void (trail.length > 1 && go(trail.slice(0, -1)));
  element("next").onclick = () => void (next && go([...trail, next]));
}
