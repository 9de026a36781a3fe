import { ask, Refusal } from "./api.js";
import { countdowns, linkCells, showNodes, warnOfMissing } from "./cluster.js";
import { element, input, offer, showRows, write } from "./dom.js";
import { count } from "./format.js";
import { showLogins } from "./logins.js";
import { actorLink } from "./places.js";
import { refreshNow } from "./polling.js";

const PAGE_SIZE = 50;

/** The cursor of each page up to the one that is shown. */
let trail = [""];

/** @param {string[]} newTrail */
function turnTo(newTrail) {
  trail = newTrail;
  refreshNow();
}

/**
 * @param {import("./cluster.js").Connection} c
 * @param {number} now on the hub's clock
 * @returns {import("./dom.js").Cell[]}
 */
function cells(c, now) {
  const more = c.subscriptions - c.topics.length;
  return [
    actorLink(c.actorId),
    { text: c.sub, className: "link", onclick: () => showLogins(c.sub) },
    ...countdowns(c, now),
    c.node,
    c.topics.join(", ") + (more > 0 ? ` and ${more} more` : ""),
    ...linkCells(c),
  ];
}

/** @type {import("./places.js").Page} */
export function overviewPage(_, left) {
  input("search").oninput = () => turnTo([""]);
  return async (now) => {
    const asked = trail;
    const q = input("search").value.trim();
    const query = { scope: "cluster", q, after: asked.at(-1) ?? "", limit: String(PAGE_SIZE) };
    /** @type {import("./cluster.js").Survey | Refusal} */
    const survey = await ask(left, "connections", query);
    if (asked !== trail) return;
    if (survey instanceof Refusal) {
      showRows("connections", []);
      return write(element("range"), survey.message);
    }
    warnOfMissing(survey);
    showNodes(survey, now);
    showRows(
      "connections",
      survey.connections.map((c) => [c.sessionId, cells(c, now)]),
    );
    const { total, next } = survey;
    write(element("range"), `${count(total)} found, page ${asked.length}`);
    offer("previous", asked.length > 1 && (() => turnTo(asked.slice(0, -1))));
    offer("next", !!next && (() => turnTo([...asked, next])));
  };
}
