// Numbers, times and filters as text.

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** Orders "b2" before "b10". */
export const compareText = new Intl.Collator("en", { numeric: true }).compare;

/** @param {number} value */
export const short = (value) =>
  COMPACT.format(value < 10 ? Math.round(10 * value) / 10 : Math.round(value));

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const unit = ["B", "KiB", "MiB", "GiB", "TiB"][power];
  return `${Number((bytes / 1024 ** power).toPrecision(3))}\u00a0${unit}`;
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)}\u00a0s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)}\u00a0min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)}\u00a0h`;
  return counted(Math.floor(seconds / 86400), "day");
}

/** @param {number} seconds */
export const expiry = (seconds) => (seconds > 0 ? `expires in ${span(seconds)}` : "has expired");

/** @param {number} share */
export const percent = (share) => `${Math.round(100 * share)}%`;

/** @type {(text: string, most: number) => string} */
export const abridged = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** The end that brokers add to a last-value store's filter. It has the key's attribute. */
const LATEST_BY =
  /(?:^| AND )(?:[^\s[]+|\[(?:[^\]]|\]\])+\]) IS NOT NULL AND \[eddy\.superseded (.+)\] IS NULL$/;

/** @param {string} filter */
export function filterText(filter) {
  const found = LATEST_BY.exec(filter);
  const plain = filter.slice(0, found?.index) || "(everything)";
  return found ? `${plain}, latest by ${found[1]?.replaceAll("]]", "]")}` : plain;
}

/**
 * The first few of some texts, and how many of the total are left out.
 * @type {(sample: string[], total?: number) => string[]}
 */
export const withRest = (sample, total = sample.length) =>
  total > sample.length ? [...sample, `and ${counted(total - sample.length, "other")}`] : sample;

/** @param {string[]} names */
export const fewOf = (names) => withRest(names.slice(0, 3), names.length).join(", ");

/** @type {<T>(all: T[], value: (one: T) => number) => number} */
export const sum = (all, value) => all.reduce((total, one) => total + value(one), 0);
