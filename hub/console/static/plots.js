import { create, element } from "./dom.js";

const WINDOW = 5 * 60_000;
/** A young page spreads its few samples over this much. */
const SHORTEST_WINDOW = 30_000;

/** @typedef {{now: number, metrics: Record<string, number>}} Sample */
/** @typedef {(sample: Sample, previous: Sample, oldest: Sample) => number} Reading */

const SUCCESS = "token_refresh_success_count";
const FAILURE = "token_refresh_failure_count";
const LIMITED = "token_refresh_rate_limited_count";

/** @type {(name: string, to: Sample, from: Sample) => number} */
const rise = (name, to, from) => Math.max(0, (to.metrics[name] ?? 0) - (from.metrics[name] ?? 0));

/** @type {(name: string, factor?: number) => Reading} */
const level =
  (name, factor = 1) =>
  (sample) =>
    factor * (sample.metrics[name] ?? 0);

/** @type {(name: string) => Reading} */
const perSecond = (name) => (sample, previous) =>
  (1000 * rise(name, sample, previous)) / (sample.now - previous.now) || 0;

/** @type {(name: string) => Reading} As in the alert rules: of all attempts in the window. */
const share = (name) => (sample, _, oldest) =>
  (100 * rise(name, sample, oldest)) /
    [SUCCESS, FAILURE, LIMITED].reduce((sum, n) => sum + rise(n, sample, oldest), 0) || 0;

/** @type {{title: string, unit?: string, threshold?: number, series: [label: string, color: string, read: Reading][]}[]} */
const PLOTS = [
  { title: "Connections", series: [["", "blue", level("signalhub_connections")]] },
  {
    title: "Messages a second",
    series: [
      ["in", "blue", perSecond("signalhub_messages_received_total")],
      ["out", "amber", perSecond("signalhub_messages_delivered_total")],
    ],
  },
  {
    title: "Refreshes a second",
    series: [
      ["good", "blue", perSecond(SUCCESS)],
      ["limited", "amber", perSecond(LIMITED)],
      ["failed", "red", perSecond(FAILURE)],
    ],
  },
  { title: "Refreshes failed", unit: "%", threshold: 10, series: [["", "blue", share(FAILURE)]] },
  { title: "Refreshes rate-limited", unit: "%", threshold: 1, series: [["", "blue", share(LIMITED)]] },
  {
    title: "Refresh latency, p95",
    unit: " ms",
    threshold: 1000,
    series: [["", "blue", level("token_refresh_latency_p95", 1000)]],
  },
];

/** @type {(Sample & {values: number[][]})[]} */
let history = [];

/** @param {number} value */
const short = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function shape(tag, attributes) {
  const created = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) created.setAttribute(name, value);
  return created;
}

/**
 * @param {(typeof PLOTS)[number]} plot
 * @param {number} index
 */
function draw({ title, unit = "", threshold, series }, index) {
  // The first sample has none before it, and so no rates.
  const points = history
    .slice(history.length > 1 ? 1 : 0)
    .map(({ now, values }) => ({ now, values: values[index] ?? [] }));
  const [first, last] = [points[0] ?? { now: 0 }, points.at(-1) ?? { now: 0, values: [] }];
  const span = Math.max(SHORTEST_WINDOW, last.now - first.now);
  const peak = Math.max(0, ...points.flatMap(({ values }) => values));
  const y = (value = 0) => 100 - (90 * value) / (Math.max(peak, threshold ?? 0) || 1);
  const isOver = (last.values[0] ?? 0) > (threshold ?? Number.POSITIVE_INFINITY);

  const caption = create("figcaption");
  const svg = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
  caption.append(create("b", "", title));
  if (threshold) svg.append(shape("path", { class: "threshold", d: `M0 ${y(threshold)}H100` }));
  series.forEach(([label, color], i) => {
    caption.append(create("span", isOver ? "red" : color, `${short(last.values[i] ?? 0)}${unit} ${label}`));
    const line = points.map(({ now, values }) => `${100 - (100 * (last.now - now)) / span} ${y(values[i])}`);
    svg.append(shape("path", { class: color, d: `M${line.join("L")}` }));
  });
  const alert = threshold
    ? `; ${isOver ? "OVER the alert threshold of" : "alert above"} ${short(threshold)}${unit}`
    : "";
  const figure = create("figure", isOver ? "card over" : "card");
  figure.append(
    caption,
    svg,
    create("small", "", `last ${Math.round(span / 1000)} s; peak ${short(peak)}${unit}${alert}`),
  );
  return figure;
}

/** @param {Sample} sample */
export function plot({ now, metrics }) {
  const sample = { now, metrics };
  const sameRun = (/** @type {Sample} */ old) =>
    old.metrics.process_start_time_seconds === metrics.process_start_time_seconds;
  history = history.filter((old) => now - old.now < WINDOW && sameRun(old));
  const [oldest = sample, previous = sample] = [history[0], history.at(-1)];
  history.push({
    ...sample,
    values: PLOTS.map(({ series }) => series.map(([, , read]) => read(sample, previous, oldest))),
  });
  element("plots").replaceChildren(...PLOTS.map(draw));
}
