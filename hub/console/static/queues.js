// The pages of what waits: mail and webhooks.
import { ask, Refusal } from "./api.js";
import { showTable } from "./dom.js";
import { count, duration, size } from "./format.js";
import { addressLink } from "./places.js";

/** The hub lists so many mailboxes. */
const MAX_LISTED = 100;

/** @typedef {{address: string, depth: number, bytes: number, failing: number, ageMs: number}} Mailbox */
/** @typedef {{type: string, address: string, ageMs: number, receipt: string}} Webhook */

/** @type {(m: Mailbox) => import("./dom.js").Cell[]} */
const mailboxCells = (m) => [
  m.address === "hub:webhooks" ? { text: m.address, href: "#/webhooks" } : addressLink(m.address),
  count(m.depth),
  { text: count(m.failing), className: m.failing ? "red" : "" },
  size(m.bytes),
  duration(m.ageMs),
];

/** @type {import("./places.js").Page} */
export const mailboxesPage = (_, left) => async () => {
  /** @type {{mailboxes: Mailbox[]} | Refusal} */
  const answer = await ask(left, "mailboxes");
  if (answer instanceof Refusal) return showTable("mailboxes", [], answer.message);
  const { length } = answer.mailboxes;
  showTable(
    "mailboxes",
    answer.mailboxes.map((m) => [m.address, mailboxCells(m)]),
    length >= MAX_LISTED ? `These are the ${length} with the oldest mail.` : length ? "" : "No mail waits.",
  );
};

/** @type {import("./places.js").Page} */
export const webhooksPage = (_, left) => async () => {
  /** @type {{enabled: boolean, depth: number, webhooks: Webhook[]} | Refusal} */
  const answer = await ask(left, "webhooks");
  if (answer instanceof Refusal) return showTable("webhooks", [], answer.message);
  const { enabled, depth, webhooks } = answer;
  const sentences = [
    depth ? `${count(depth)} waiting.` : "No webhook waits.",
    depth > webhooks.length && `These are the oldest ${webhooks.length}.`,
    !enabled && "This node has no --webhook-url, and posts none.",
    enabled && depth && 'If posts fail, the log lines of the type "webhook" say why.',
  ];
  showTable(
    "webhooks",
    webhooks.map((w) => [w.receipt, [w.type, addressLink(w.address), duration(w.ageMs), w.receipt]]),
    sentences.filter(Boolean).join(" "),
  );
};
