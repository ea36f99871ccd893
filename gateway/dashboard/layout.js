// Where each broker is drawn. Stress majorisation sets every two about as far apart as they are in
// hops, and starts from the last picture so that a change moves little.

/** @typedef {{x: number, y: number}} Point */

/** Rounds are cut down on a large overlay, to about this many steps in all. */
const MOST_STEPS = 3e7;

/**
 * @param {string[]} names
 * @param {{from: string, to: string}[]} links
 * @param {Map<string, Point>} before
 * @returns {Map<string, Point>}
 */
export function layOut(names, links, before) {
  /** @type {Map<string, string[]>} */
  const neighbours = new Map(names.map((name) => [name, []]));
  for (const { from, to } of links) {
    neighbours.get(from)?.push(to);
    neighbours.get(to)?.push(from);
  }
  const nodes = names.map((name) => {
    const hops = hopsFrom(name, neighbours);
    const apart = Math.max(...hops.values()) + 1;
    return { name, x: 0, y: 0, distances: names.map((other) => hops.get(other) ?? apart) };
  });

  // Distances from three brokers that are far apart give a starting layout with few crossings.
  /** @param {(node: (typeof nodes)[number]) => number} score */
  const best = (score) =>
    nodes.map(score).reduce((top, value, at, all) => (value > (all[top] ?? 0) ? at : top), 0);
  /** @type {(node: (typeof nodes)[number], other: number) => number} */
  const hops = (node, other) => node.distances[other] ?? 0;
  const west = best((node) => hops(node, 0));
  const east = best((node) => hops(node, west));
  const north = best((node) => Math.min(hops(node, west), hops(node, east)));
  nodes.forEach((node, at) => {
    const x = (hops(node, west) - hops(node, east)) / 2 + Math.cos(at) / 9;
    Object.assign(node, before.get(node.name) ?? { x, y: hops(node, north) + Math.sin(at) / 9 });
  });

  for (let round = Math.min(300, MOST_STEPS / nodes.length ** 2); round > 0; round--) {
    for (const node of nodes) Object.assign(node, nextPosition(node, nodes));
  }
  return new Map(nodes.map(({ name, x, y }) => [name, { x, y }]));
}

/**
 * The mean of the places that the others would each give a node, with the near ones counting most.
 * @param {Point & {distances: number[]}} node
 * @param {Point[]} all
 */
function nextPosition(node, all) {
  let [x, y, weights] = [0, 0, 0];
  all.forEach((other, at) => {
    const wanted = node.distances[at];
    if (!wanted) return;
    const [dx, dy] = [node.x - other.x, node.y - other.y];
    const [weight, stretch] = [wanted ** -2, wanted / (Math.sqrt(dx * dx + dy * dy) || 1)];
    x += weight * (other.x + dx * stretch);
    y += weight * (other.y + dy * stretch);
    weights += weight;
  });
  return weights > 0 ? { x: x / weights, y: y / weights } : {};
}

/**
 * @param {string} start
 * @param {Map<string, string[]>} neighbours
 */
function hopsFrom(start, neighbours) {
  const hops = new Map([[start, 0]]);
  for (const [name, count] of hops) {
    for (const next of neighbours.get(name) ?? []) if (!hops.has(next)) hops.set(next, count + 1);
  }
  return hops;
}
