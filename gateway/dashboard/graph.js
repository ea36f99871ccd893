// The overlay as a drawing. It is drawn in the screen's own pixels, so labels keep their size. Those that find no room
// are left out until the picture is zoomed in.

/** @import { Point } from "./layout.js" */
/** @import { Link, Overlay } from "./overlay.js" */
/** @import { Level } from "./problems.js" */

import { byId, svg, update } from "./dom.js";
import { short } from "./format.js";
import { Room, shorten } from "./labels.js";
import { layOut } from "./layout.js";
import { hasAll } from "./table.js";

const MARGIN = 32;
const MOST_ZOOM = 16;

/** @type {Record<string, Point | undefined>} */
const DIRECTIONS = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
};

const canvas = byId("canvas", HTMLElement);

/** @type {Map<string, Point>} In the layout's units. */
let layout = new Map();
/** @type {Map<string, Point>} In pixels. */
let places = new Map();
let [shape, zoom, marked] = ["", 1, ""];

/** @type {(redraw: () => void, choose: (name: string) => void) => void} */
export function setUpGraph(redraw, choose) {
  /** @param {number} factor */
  const zoomBy = (factor) => {
    zoom = Math.min(MOST_ZOOM, Math.max(1, zoom * factor));
    redraw();
    revealChosenNode();
  };
  byId("zoom-in", HTMLElement).addEventListener("click", () => zoomBy(2));
  byId("zoom-out", HTMLElement).addEventListener("click", () => zoomBy(1 / 2));
  canvas.addEventListener("keydown", (event) => {
    const direction = DIRECTIONS[event.key];
    if (!direction) return;
    event.preventDefault();
    choose(nearestToward(direction) ?? marked);
  });
  window.addEventListener("resize", redraw);
}

/**
 * The broker that is nearest to the chosen one in a direction. One that is off to the side counts as further.
 * @param {Point} direction
 */
function nearestToward(direction) {
  const from = placeOf(marked);
  const ahead = [...places].flatMap(([name, { x, y }]) => {
    const [dx, dy] = [x - from.x, y - from.y];
    const along = dx * direction.x + dy * direction.y;
    return along > 0
      ? [{ name, cost: along + 2 * Math.abs(dx * direction.y - dy * direction.x) }]
      : [];
  });
  return ahead.sort((a, b) => a.cost - b.cost)[0]?.name;
}

/** Scrolls a zoomed picture until the chosen broker is in its middle. */
export function revealChosenNode() {
  const { x, y } = placeOf(marked);
  canvas.scrollTo(x - canvas.clientWidth / 2, y - canvas.clientHeight / 2);
}

/** @param {string} name */
const placeOf = (name) => places.get(name) ?? { x: 0, y: 0 };

/** @type {(overlay: Overlay, levels: Map<string, Level>, chosen: string, words: string[]) => void} */
export function drawGraph({ brokers, links: all, root }, levels, chosen, words) {
  // A peer's address that has never answered may be a broker that is drawn already.
  const [names, links] = [[...brokers.keys()], all.filter(({ to }) => brokers.has(to))];
  const latest = JSON.stringify([names, links.map(({ from, to }) => [from, to].sort()).sort()]);
  if (latest !== shape) [shape, layout] = [latest, layOut(names, links, layout)];
  canvas.className = names.length > 15 ? "large" : "";
  const picture = {
    width: zoom * (canvas.offsetWidth - 2),
    height: zoom * (canvas.offsetHeight - 2),
  };
  [places, marked] = [fit(picture), chosen];

  const spacing = Math.sqrt((picture.width * picture.height) / names.length);
  const [radius, room] = [Math.min(10, Math.max(3, spacing / 9)), new Room(picture)];
  for (const name of names) room.takeCircle(placeOf(name), radius);
  /** @param {string} name */
  const isFound = (name) => words.length > 0 && hasAll(name, words);
  /** @param {string} name */
  const urgency = (name) =>
    8 * +(name === chosen) + 4 * +isFound(name) + 2 * +levels.has(name) + +(name === root);
  const shortNames = shorten(names);
  const labels = names
    .toSorted((a, b) => urgency(b) - urgency(a))
    .flatMap((name) => {
      const text = shortNames.get(name) + (name === root ? " (root)" : "");
      const place = room.takeBeside(text, placeOf(name), radius + 2, name === chosen);
      return place
        ? [svg("text", { class: levels.get(name) ?? "", "data-broker": name, ...place }, text)]
        : [];
    });
  const nodes = [...brokers.values()].map(({ name, absent }) => {
    const { x, y } = placeOf(name);
    const styles = [
      levels.get(name),
      absent && "down",
      name === chosen && "chosen",
      isFound(name) && "found",
    ];
    return svg(
      "g",
      { class: styles.filter((style) => style).join(" "), "data-broker": name },
      svg("title", {}, absent ? `${name}: out of reach` : name),
      svg("circle", { class: "halo", cx: x, cy: y, r: radius + 6 }),
      svg("circle", { cx: x, cy: y, r: radius }),
    );
  });

  const graph = byId("graph", SVGSVGElement);
  for (const [name, length] of Object.entries(picture)) graph.setAttribute(name, `${length}`);
  const layers = [
    links.map(line),
    links.flatMap((link) => flows(link, radius, room)),
    nodes,
    labels,
  ];
  update(
    graph,
    layers.map((layer) => svg("g", {}, ...layer)),
  );
}

/** @param {Link} link */
function line({ from, to, state, end }) {
  const [a, b] = [placeOf(from), placeOf(to)];
  const rate = state === "tree" && end ? end.sent + end.received : 0;
  const attributes = { class: state, "stroke-width": (1.5 + Math.log10(1 + rate) / 2).toFixed(1) };
  return svg(
    "line",
    { ...attributes, x1: a.x, y1: a.y, x2: b.x, y2: b.y },
    svg("title", {}, `${from} – ${to}: ${state}`),
  );
}

/**
 * For each way that items cross a link: an arrow nearer to the broker that gets them, and their rate if there is room.
 * @type {(link: Link, length: number, room: Room) => SVGElement[]}
 */
function flows({ from, to, state, end }, length, room) {
  /** @type {(source: string, target: string, rate: number) => SVGElement[]} */
  const flow = (source, target, rate) => {
    if (rate === 0) return [];
    const [a, b] = [placeOf(source), placeOf(target)];
    const tip = {
      x: Math.round(a.x + 0.65 * (b.x - a.x)),
      y: Math.round(a.y + 0.65 * (b.y - a.y)),
    };
    const degrees = Math.round((Math.atan2(b.y - a.y, b.x - a.x) * 180) / Math.PI);
    const transform = `translate(${tip.x} ${tip.y}) rotate(${degrees}) scale(${(length + 2) / 12})`;
    const title = svg("title", {}, `${source} → ${target}: ${short(rate)} items a second`);
    const place = room.takeBeside(short(rate), tip, length);
    return [
      svg("path", { class: "arrow", d: "M7 0L-6 7V-7Z", transform }, title),
      ...(place ? [svg("text", { class: "rate", ...place }, short(rate))] : []),
    ];
  };
  return end && state !== "down"
    ? [...flow(from, to, end.sent), ...flow(to, from, end.received)]
    : [];
}

/**
 * Stretches the layout over the picture.
 * @param {{width: number, height: number}} picture
 */
function fit({ width, height }) {
  /** @type {(axis: "x" | "y", length: number) => (point: Point) => number} */
  const scale = (axis, length) => {
    const all = [...layout.values()].map((point) => point[axis]);
    const [least, most] = [Math.min(...all), Math.max(...all)];
    // A chain is straight but for rounding, which must not be stretched to fill the picture.
    const step = (length - 2 * MARGIN) / Math.max(1, most - least);
    return (point) => Math.round(length / 2 + (point[axis] - (least + most) / 2) * step);
  };
  const [x, y] = [scale("x", width), scale("y", height)];
  return new Map([...layout].map(([name, point]) => [name, { x: x(point), y: y(point) }]));
}
