import { call } from "./api.js";
import { element, input, showRows, visible, write } from "./dom.js";
import { actorLink } from "./places.js";

/**
 * @typedef {object} Login
 * @property {string} sessionId
 * @property {string} actorId
 * @property {string} [subjectType]
 * @property {number} lastUsedAt
 * @property {string} [revokedReason]
 * @property {{userAgent?: string, ipAddress?: string}} device
 */

/** @param {string} text */
const note = (text) => write(element("logins-note"), text);

/**
 * @param {string} sub
 * @param {string} [after]
 */
export async function showLogins(sub, after = "") {
  input("subject").value = sub;
  input("subject").focus();

  /** @param {Login} login */
  const revoke = async ({ sessionId, actorId }) => {
    if (!confirm(`Revoke this login of ${visible(actorId)}, and close its sockets?`)) return;
    try {
      /** @type {{closed?: number, warnings?: string[]}} */
      const { closed, warnings } = await call("auth/revoke", {}, { sessionId });
      await showLogins(sub, after);
      note(warnings?.join(". ") ?? `Revoked. Sockets closed: ${closed ?? "not known"}.`);
    } catch (error) {
      note(`Not revoked: ${/** @type {Error} */ (error).message}`);
    }
  };
  /** @type {(login: Login) => import("./dom.js").Cell[]} */
  const cells = (login) => [
    actorLink(login.actorId, login.subjectType ? `${login.actorId} (${login.subjectType})` : login.actorId),
    [login.device.ipAddress, login.device.userAgent].filter(Boolean).join(", ") || "–",
    new Date(login.lastUsedAt).toLocaleString(),
    login.revokedReason
      ? `ended: ${login.revokedReason}`
      : { text: "Revoke", className: "red", onclick: () => revoke(login) },
  ];

  try {
    /** @type {{sessions: Login[], next?: string}} */
    const { sessions, next } = await call("auth/sessions", { sub, after });
    if (input("subject").value !== sub) return;
    showRows(
      "logins",
      sessions.map((login) => [login.sessionId, cells(login)]),
    );
    note(sessions.length ? "" : "The token service holds no login of this user.");
    Object.assign(element("more-logins"), { hidden: !next, onclick: () => showLogins(sub, next) });
  } catch (error) {
    showRows("logins", []);
    note(/** @type {Error} */ (error).message);
  }
}
