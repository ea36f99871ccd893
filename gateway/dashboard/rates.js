// The last few minutes of each broker's rates, and small charts of them. They begin when the page is opened.

/** @import { Overlay, Rates } from "./overlay.js" */

import { html, svg } from "./dom.js";
import { short, span, sum } from "./format.js";

const KEPT_MILLISECONDS = 5 * 60 * 1000;

/** A chart spans at least this long, and grows until it spans all that is kept. */
const SHORTEST_MILLISECONDS = 30 * 1000;

/** @type {[rate: keyof Rates, title: string][]} */
const CHARTED = [
  ["published", "Published"],
  ["forwarded", "Sent over links"],
  ["requests", "Requests looked up"],
];

/** @type {{time: number, brokers: Map<string, Rates>}[]} */
let samples = [];

/** @param {Overlay} overlay */
export function recordRates({ brokers }) {
  const [time, all] = [performance.now(), new Map()];
  for (const { name, rates } of brokers.values()) if (rates) all.set(name, rates);
  samples = samples.filter((sample) => time - sample.time < KEPT_MILLISECONDS);
  if (all.size > 0) samples.push({ time, brokers: all });
}

/**
 * Whether a broker has sent gaps to its clients in the time that is kept.
 * @param {string} name
 */
export const hasRecentGaps = (name) => samples.some(({ brokers }) => brokers.get(name)?.gaps);

/**
 * The charts of one broker, or with no name those of the whole overlay.
 * @param {string} [name]
 */
export function charts(name) {
  return CHARTED.map(([rate, title]) => {
    const points = samples.map(({ time, brokers }) => {
      const counted = name === undefined ? [...brokers.values()] : [brokers.get(name)];
      return { time, value: sum(counted, (rates) => rates?.[rate] ?? 0) };
    });
    return chart(title, points);
  });
}

/** @type {(title: string, points: {time: number, value: number}[]) => HTMLElement} */
function chart(title, points) {
  const [first, last] = [points[0]?.time ?? 0, points.at(-1) ?? { time: 0, value: 0 }];
  const length = Math.max(SHORTEST_MILLISECONDS, last.time - first);
  const peak = Math.max(0, ...points.map(({ value }) => value));
  const line = points.map(({ time, value }) => {
    const [x, y] = [100 - (100 * (last.time - time)) / length, 29 - (27 * value) / (peak || 1)];
    return `${x.toFixed(1)},${y.toFixed(1)}`;
  });
  const area = { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": "true" };
  return html(
    "figure",
    {},
    html(
      "figcaption",
      {},
      `${title} `,
      html("b", {}, points.length > 0 ? `${short(last.value)}/s` : ""),
    ),
    svg("svg", area, svg("polyline", { points: line.join(" ") })),
    html("small", {}, `peak ${short(peak)} in ${span(length / 1000)}`),
  );
}
