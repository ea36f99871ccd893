// Combines the brokers' reports into one view of the overlay, with rates from consecutive reports.

/** @import { Absent, LinkStatus, Report, Survey } from "./survey.js" */

import { compareText, sum } from "./format.js";

/**
 * @typedef {"tree" | "spare" | "down"} State
 * @typedef {LinkStatus & {state: State, sent: number, received: number, bytes: number}} End
 *   A link as one end sees it, with its items a second each way, and its bytes a second both ways.
 * @typedef {{published: number, forwarded: number, requests: number, gaps: number}} Rates
 *
 * @typedef {object} Broker
 * @property {string} name
 * @property {Absent} [absent] Set if it is out of reach.
 * @property {Report} [report]
 * @property {number} heard When its last report came, or else when this page first saw it, in milliseconds.
 * @property {Rates} [rates] Set once it has sent two reports in one run.
 * @property {End[]} ends
 *
 * @typedef {object} Link
 * @property {string} from A broker that has reported it, if either end has.
 * @property {string} to A broker's name, or an address that has never answered.
 * @property {State} state
 * @property {End} [end] How `from` sees it.
 *
 * @typedef {{here: string, root: string, brokers: Map<string, Broker>, links: Link[]}} Overlay
 */

/**
 * @param {Survey} survey
 * @param {Overlay | undefined} before
 * @returns {Overlay}
 */
export function buildOverlay({ status, reports }, before) {
  // For a moment a restarted broker may be in the overlay twice. Its latest run comes last, and so counts.
  const byAge = reports.toSorted((a, b) => b.uptime_millis - a.uptime_millis);
  const reportOf = new Map(byAge.map((report) => [report.status.name, report]));
  const absent = new Map(status.absent.map((one) => [one.name, one]));
  const names = [...new Set([...status.brokers, ...absent.keys()])].sort(compareText);
  /** @type {(name: string) => Broker} */
  const describe = (name) => {
    const [report, earlier] = [reportOf.get(name), before?.brokers.get(name)];
    if (report) return measure(report, earlier);
    const heard = earlier && !earlier.absent ? earlier.heard : performance.now();
    return { name, absent: absent.get(name), heard, ends: [] };
  };
  const brokers = new Map(names.map((name) => [name, describe(name)]));
  return { here: status.name, root: status.root, brokers, links: linksOf(brokers) };
}

/** @type {(brokers: Map<string, Broker>) => Link[]} */
function linksOf(brokers) {
  /** @type {Map<string, Link>} */
  const links = new Map();
  /** @type {(from: string, to: string) => string} */
  const keyOf = (from, to) => JSON.stringify([from, to].sort());
  for (const { name: from, ends } of brokers.values()) {
    for (const end of ends) {
      // A link is down as soon as either end says so. A report may be older than the peer's absence.
      const state = brokers.get(end.peer)?.absent ? "down" : end.state;
      const key = keyOf(from, end.peer);
      if (!links.has(key) || state === "down") links.set(key, { from, to: end.peer, state, end });
    }
  }
  // Brokers that are out of reach send no reports, so their links with each other are as last seen.
  for (const { name: from, absent } of brokers.values()) {
    for (const to of absent?.neighbours.filter((name) => brokers.get(name)?.absent) ?? []) {
      links.set(keyOf(from, to), { from, to, state: "down" });
    }
  }
  return [...links.values()];
}

/** @param {LinkStatus} link */
const sent = (link) => link.items_sent + link.responses_sent + link.repairs_sent;
/** @param {LinkStatus} link */
const received = (link) => link.items_received + link.responses_received + link.repairs_received;
/** @param {LinkStatus} link */
const bytes = (link) => (link.bytes_sent ?? 0) + (link.bytes_received ?? 0);

/**
 * @param {Report} report
 * @param {Broker | undefined} before
 * @returns {Broker}
 */
function measure(report, before) {
  if (before?.report?.uptime_millis === report.uptime_millis) return before;
  const [now, then] = [report.status, (before?.report ?? report).status];
  const seconds = (report.uptime_millis - (before?.report ?? report).uptime_millis) / 1000;
  /** @type {<T>(count: (of: T) => number, now: T, then: T) => number} */
  const rate = (count, now, then) =>
    seconds > 0 ? Math.max(0, count(now) - count(then)) / seconds : 0;

  const ends = now.links
    .toSorted((a, b) => compareText(a.peer, b.peer))
    .map((link) => {
      const earlier = then.links.find((other) => other.peer === link.peer) ?? link;
      /** @type {State} */
      const state = link.up ? (link.tree ? "tree" : "spare") : "down";
      return {
        ...link,
        state,
        sent: rate(sent, link, earlier),
        received: rate(received, link, earlier),
        bytes: rate(bytes, link, earlier),
      };
    });
  const rates = {
    published: rate((status) => status.items_accepted, now, then),
    forwarded: sum(ends, (end) => end.sent),
    requests: rate((status) => status.requests.lookups, now, then),
    gaps: rate((status) => status.gaps_sent ?? 0, now, then),
  };
  const heard = performance.now() - report.age_millis;
  return { name: now.name, report, heard, rates: seconds > 0 ? rates : undefined, ends };
}
