import { adminKey, call, KeyRefused } from "./api.js";
import { showConnections, watchConnectionControls } from "./connections.js";
import { element, input, showRows } from "./dom.js";
import { showLogins } from "./logins.js";
import { plot } from "./plots.js";

/** @typedef {Record<string, string | undefined> & {timestamp: number, type: string, security?: boolean}} Event */

let hubNow = 0;
let isPolling = false;

/**
 * @param {string} text
 * @param {boolean} isBad
 */
function setStatus(text, isBad) {
  const status = element("status");
  if (status.textContent !== text) Object.assign(status, { textContent: text, className: isBad ? "red" : "" });
}

/** @param {boolean} signedIn */
function show(signedIn) {
  element("console").hidden = element("sign-out").hidden = !signedIn;
  element("sign-in").hidden = signedIn;
  if (!signedIn) input("key").focus();
}

/** @param {unknown} error */
function report(error) {
  if (!(error instanceof KeyRefused)) return setStatus("The hub does not answer; what you see is old.", true);
  adminKey.forget();
  setStatus("The admin key was refused.", true);
  show(false);
}

/** @type {(event: Event) => import("./dom.js").Cell[]} */
const eventCells = (event) => [
  new Date(event.timestamp).toLocaleTimeString(),
  event.security ? { text: `security: ${event.type}`, className: "red" } : event.type,
  event.actorId ?? event.value ?? event.remote ?? "–",
  event.reason ?? event.code ?? "",
];

async function poll() {
  if (isPolling || !adminKey.get()) return;
  isPolling = true;
  try {
    /** @type {import("./plots.js").Sample & {events: Event[]}} */
    const data = await call("console");
    hubNow = data.now;
    plot(data);
    showRows(
      "events",
      data.events.map((event) => [JSON.stringify(event), eventCells(event)]),
    );
    await showConnections(hubNow);
    setStatus(data.metrics.signalhub_ready ? "Ready" : "Not ready", !data.metrics.signalhub_ready);
    show(true);
  } catch (error) {
    report(error);
  } finally {
    isPolling = false;
  }
}

element("sign-in").onsubmit = (event) => {
  event.preventDefault();
  adminKey.set(input("key").value.trim());
  input("key").value = "";
  void poll();
};
element("sign-out").onclick = () => {
  adminKey.forget();
  location.reload();
};
element("find-logins").onsubmit = (event) => {
  event.preventDefault();
  void showLogins(input("subject").value);
};
watchConnectionControls(() => void showConnections(hubNow).catch(report));

if (!adminKey.get()) show(false);
void poll();
setInterval(poll, 1000);
