// The overlay as a drawing.

/** @import { Point } from "./layout.js" */
/** @import { Overlay } from "./overlay.js" */

import { abridged, byId, short, svg, update } from "./dom.js";
import { layOut } from "./layout.js";

const MARGIN = 50;

/** @type {Map<string, Point>} */
let places = new Map();
let shape = "";

/**
 * @param {Overlay} overlay
 * @param {string} chosen
 */
export function drawGraph({ brokers, links, root }, chosen) {
  const names = [...brokers.keys()];
  const latest = JSON.stringify([names, links.map(({ from, to }) => [from, to].sort()).sort()]);
  if (latest !== shape) [shape, places] = [latest, layOut(names, links, places)];
  const { width, height, placeOf } = fit(names.length);

  const lines = links.map(({ from, to, state, rate }) => {
    const [a, b] = [placeOf(from), placeOf(to)];
    const thickness = state === "tree" ? 2 + Math.log10(1 + rate) : 2;
    const title = svg("title", {}, `${from} – ${to}: ${state}`);
    const ends = { x1: a.x, y1: a.y, x2: b.x, y2: b.y };
    return svg("line", { class: state, "stroke-width": thickness.toFixed(1), ...ends }, title);
  });
  const rates = links.map(({ from, to, rate }) => {
    const [a, b] = [placeOf(from), placeOf(to)];
    const middle = { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 + 4 };
    return svg("text", { class: "rate", ...middle }, rate > 0 ? short(rate) : "");
  });
  const radius = names.length > 15 ? 6 : 10;
  const nodes = [...brokers.values()].map(({ name, isReached }) => {
    const { x, y } = placeOf(name);
    const label = abridged(name, 18) + (name === root ? " (root)" : "");
    const style = `${isReached ? "" : "down"} ${name === chosen ? "chosen" : ""}`;
    return svg(
      "g",
      { class: style, "data-broker": name },
      svg("title", {}, name),
      svg("circle", { cx: x, cy: y, r: radius }),
      svg("text", { x, y: y - radius - 5 }, label),
    );
  });
  const graph = byId("graph", SVGSVGElement);
  graph.setAttribute("viewBox", `0 0 ${width} ${height}`);
  update(graph, [...lines, ...rates, ...nodes]);
}

/**
 * A canvas that grows with the overlay, and the way from the layout's places onto it.
 * @param {number} count
 */
function fit(count) {
  const width = Math.max(640, Math.round(115 * Math.sqrt(count)));
  const height = Math.round(width * (count > 15 ? 0.9 : 0.6));
  /** @type {(axis: "x" | "y", length: number) => (point: Point) => number} */
  const scale = (axis, length) => {
    const all = [...places.values()].map((point) => point[axis]);
    const [least, most] = [Math.min(...all), Math.max(...all)];
    // A chain is straight but for rounding, which must not be stretched to fill the canvas.
    const step = (length - 2 * MARGIN) / Math.max(1, most - least);
    return (point) => Math.round(length / 2 + (point[axis] - (least + most) / 2) * step);
  };
  const [x, y] = [scale("x", width), scale("y", height)];
  /** @param {string} name */
  const placeOf = (name) => {
    const point = places.get(name) ?? { x: 0, y: 0 };
    return { x: x(point), y: y(point) };
  };
  return { width, height, placeOf };
}
