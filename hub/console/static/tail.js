import { KeyRefused, Refusal, request } from "./api.js";
import { element, showRows, write } from "./dom.js";
import { clock, count } from "./format.js";

const MAX_ROWS = 500;
const DRAW_DELAY = 200;
/** The hub writes an empty line every ten seconds. */
const LONGEST_SILENCE = 25_000;
const [FIRST_RETRY, SLOWEST_RETRY] = [500, 5000];
const GOOD_FATES = ["ok", "delivered"];
const MIDDLING_FATES = ["queued", "replayed", "repeat", "no_subscribers"];

/**
 * TailLine of openapi.yaml.
 * @typedef {{time: number, node: string, event: string, size?: number, count?: number, unverified?: boolean}
 *   & {[text in "fate" | "from" | "to" | "topic" | "type" | "id" | "sessionId" | "capability" | "reason"]?: string}} Line
 */

/** @param {Line} line */
function describe(line) {
  if (line.event === "tailing") return `The lines of ${line.node} follow.`;
  if (line.event === "lost") return `${count(line.count ?? 0)} lines are missing here.`;
  const quoted = (/** @type {"topic" | "type" | "id" | "capability"} */ name) =>
    line[name] && `${name} ${JSON.stringify(line[name])}`;
  const parts = [
    line.event === "silent" && `The lines of ${line.node} do not follow`,
    [line.from, line.to].filter(Boolean).join(" → "),
    quoted("topic"),
    quoted("type"),
    line.size !== undefined && `${count(line.size)} B`,
    line.count && `to ${count(line.count)}`,
    quoted("id"),
    line.sessionId && `socket ${line.sessionId.slice(-6)}`,
    line.unverified && "unverified",
    line.capability && !line.reason?.includes(line.capability) && `lacks the ${quoted("capability")}`,
    line.reason,
  ];
  return parts.filter(Boolean).join(" · ");
}

/** @type {(line: Line) => import("./dom.js").Cell[]} */
function cells(line) {
  const { event, fate = "" } = line;
  const isMiddling = MIDDLING_FATES.includes(fate) || event === "close";
  return [
    clock(line.time),
    line.node,
    { text: event, className: ["lost", "silent", "interrupted"].includes(event) ? "red" : "" },
    { text: fate, className: GOOD_FATES.includes(fate) ? "" : isMiddling ? "amber" : "red" },
    describe(line),
  ];
}

/**
 * Returns what adds a line to the table, which is drawn at most five times a second.
 * @param {AbortSignal} left
 */
function openTable(left) {
  /** @type {[string, Line][]} */
  const kept = [];
  let [serial, isPaused, isDue] = [0, false, false];
  const draw = () => {
    isDue = false;
    if (isPaused || left.aborted) return;
    showRows(
      "tail",
      kept.map(([key, line]) => /** @type {[string, import("./dom.js").Cell[]]} */ ([key, cells(line)])).reverse(),
    );
  };
  const button = element("pause-tail");
  write(button, "Pause");
  button.onclick = () => {
    isPaused = !isPaused;
    write(button, isPaused ? "Continue" : "Pause");
    draw();
  };
  return (/** @type {Line} */ line) => {
    if (kept.push([String(serial++), line]) > MAX_ROWS) kept.shift();
    if (!isDue) setTimeout(draw, DRAW_DELAY);
    isDue = true;
  };
}

/**
 * Reads one response to its end. An EventSource could not send the key.
 * @param {string} path
 * @param {AbortSignal} left
 * @param {(line: Line) => void} take
 */
async function readLines(path, left, take) {
  const ended = new AbortController();
  const watch = () => setTimeout(() => ended.abort(), LONGEST_SILENCE);
  let watchdog = watch();
  try {
    const signal = AbortSignal.any([left, ended.signal]);
    const response = await request("tail", { actor: `@(${path})` }, { signal, cache: "no-store" });
    const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
      clearTimeout(watchdog);
      watchdog = watch();
      const lines = (rest + chunk.value).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines) if (line) take(JSON.parse(line));
    }
  } finally {
    clearTimeout(watchdog);
    ended.abort();
  }
}

/**
 * Shows what happens to an actor until the page is left.
 * @param {string} path
 * @param {AbortSignal} left
 */
export async function followTail(path, left) {
  const add = openTable(left);
  const say = (/** @type {string} */ text, className = "") => {
    if (!left.aborted) write(Object.assign(element("tail-state"), { className }), text);
  };
  say("Connecting…");
  for (let delay = FIRST_RETRY; !left.aborted; delay = Math.min(2 * delay, SLOWEST_RETRY)) {
    let wasLive = false;
    const error = await readLines(path, left, (line) => {
      if (!wasLive) say("Live", "blue");
      [wasLive, delay] = [true, FIRST_RETRY];
      add(line);
    }).catch((thrown) => thrown);
    if (error instanceof KeyRefused) return; // the next poll asks for another
    if (error instanceof Refusal && error.status === 400) return say(error.message, "red");
    if (wasLive) {
      const reason = "The console lost the tail. What happens until it is back is not shown.";
      add({ time: Date.now(), node: "", event: "interrupted", reason });
    }
    say(error instanceof Refusal ? `Reconnecting… ${error.message}` : "Reconnecting…", "red");
    await new Promise((resolve) => setTimeout(resolve, delay));
  }
}
