// The graph's labels: short names that still differ, and places where they cover nothing.

/** @import { Point } from "./layout.js" */

const LONGEST = 18;

/** The height of a label, and about the width of one of its characters, in pixels. */
const HEIGHT = 14;
const CHARACTER_WIDTH = 7.5;

/**
 * The ways to shorten a name, in the order in which they are tried.
 * @type {((characters: string[]) => string[])[]}
 */
const CUTS = [
  (all) => [...all.slice(0, LONGEST / 2 - 1), "…", ...all.slice(-LONGEST / 2)],
  (all) => [...all.slice(0, LONGEST - 1), "…"],
  (all) => ["…", ...all.slice(1 - LONGEST)],
];

/**
 * A label for each name. A long one gets the first cut that tells it from all the others, or else stays whole.
 * @type {(names: string[]) => Map<string, string>}
 */
export function shorten(names) {
  const labels = new Map(names.map((name) => [name, name]));
  const long = names.filter((name) => [...name].length > LONGEST);
  for (const cut of CUTS.toReversed()) {
    const texts = long.map((name) => cut([...name]).join(""));
    texts.forEach((text, place) => {
      if (texts.indexOf(text) === texts.lastIndexOf(text)) labels.set(long[place] ?? "", text);
    });
  }
  return labels;
}

/** The parts of a picture that are taken. */
export class Room {
  /** @type {(Point & {width: number, height: number})[]} Each by its centre. */
  #taken = [];
  #width = 0;
  #height = 0;

  /** @param {{width: number, height: number}} picture */
  constructor({ width, height }) {
    [this.#width, this.#height] = [width, height];
  }

  /** @type {(centre: Point, radius: number) => void} */
  takeCircle(centre, radius) {
    this.#taken.push({ ...centre, width: 2 * radius, height: 2 * radius });
  }

  /**
   * Takes the first free place for a text, at a distance from a point, and returns its centre. A text that must be shown
   * gets a place even if none is free.
   * @type {(text: string, point: Point, distance: number, isNeeded?: boolean) => Point | undefined}
   */
  takeBeside(text, { x, y }, distance, isNeeded = false) {
    const [width, height] = [([...text].length + 1) * CHARACTER_WIDTH, HEIGHT];
    const [across, up] = [distance + width / 2, distance + height / 2];
    const inside = Math.min(Math.max(x, width / 2), this.#width - width / 2);
    const places = [
      { x: inside, y: y - up },
      { x: inside, y: y + up },
      { x: x + across, y },
      { x: x - across, y },
    ].filter(
      (place) =>
        Math.min(place.x, this.#width - place.x) >= width / 2 &&
        Math.min(place.y, this.#height - place.y) >= height / 2,
    );
    /** @param {Point} place */
    const isFree = (place) =>
      this.#taken.every(
        (box) =>
          2 * Math.abs(box.x - place.x) >= box.width + width ||
          2 * Math.abs(box.y - place.y) >= box.height + height,
      );
    const place = places.find(isFree) ?? (isNeeded ? places[0] : undefined);
    if (place) this.#taken.push({ ...place, width, height });
    return place;
  }
}
