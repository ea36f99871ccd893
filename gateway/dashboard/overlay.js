// Combines the brokers' reports into one view of the overlay, with rates from consecutive reports.

/**
 * @typedef {object} LinkStatus
 * @property {string} peer
 * @property {boolean} up
 * @property {boolean} tree
 * @property {string} [error]
 * @property {number} filters_wanted
 * @property {number} filters_sent
 * @property {number} items_sent
 * @property {number} items_received
 * @property {number} responses_sent
 * @property {number} responses_received
 * @property {number} repairs_sent
 * @property {number} repairs_received
 *
 * @typedef {object} Status
 * @property {string} name
 * @property {string} root
 * @property {string[]} brokers
 * @property {number} subscriptions
 * @property {number} items_accepted
 * @property {{items: number, bytes: number, policy: string}} cache
 * @property {{lookups: number, hits: number}} requests
 * @property {{attached: number, detached: number}} sessions
 * @property {LinkStatus[]} links
 *
 * @typedef {{peer: string, before: string[], after: string[]}} Covering
 * @typedef {{session: string, filters: string[], queued_batches: number, expires_in_seconds: number}} Detached
 * @typedef {{status: Status, uptime_millis: number, covering: Covering[], detached: Detached[]}} Report
 * @typedef {{status: Status, reports: Report[]}} Survey
 *
 * @typedef {"tree" | "spare" | "down"} State
 * @typedef {LinkStatus & {state: State, sent: number, received: number}} End A link, as one end sees it.
 * @typedef {{name: string, isReached: boolean, report?: Report, accepted: number, ends: End[]}} Broker
 * @typedef {{from: string, to: string, state: State, rate: number}} Link
 * @typedef {{here: string, root: string, brokers: Map<string, Broker>, links: Link[]}} Overlay
 */

/**
 * @param {Survey} survey
 * @param {Overlay | undefined} before
 * @returns {Overlay}
 */
export function buildOverlay({ status, reports }, before) {
  const known = reports.map((report) => measure(report, before?.brokers.get(report.status.name)));
  const brokers = new Map(known.map((broker) => [broker.name, broker]));
  const peers = known.flatMap((broker) => broker.ends.map((end) => end.peer));
  for (const name of [...status.brokers, ...peers].filter((name) => !brokers.has(name))) {
    brokers.set(name, { name, isReached: status.brokers.includes(name), accepted: 0, ends: [] });
  }

  /** @type {Map<string, Link>} */
  const links = new Map();
  for (const { name, ends } of known) {
    for (const { peer, state, sent, received } of ends) {
      const key = JSON.stringify([name, peer].sort());
      // A link is down as soon as either end says so.
      if (!links.has(key) || state === "down") {
        links.set(key, { from: name, to: peer, state, rate: sent + received });
      }
    }
  }
  const byName = [...brokers].sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  return {
    here: status.name,
    root: status.root,
    brokers: new Map(byName),
    links: [...links.values()],
  };
}

/**
 * @param {Report} report
 * @param {Broker | undefined} before
 * @returns {Broker}
 */
function measure(report, before) {
  const earlier = before?.report ?? report;
  if (before?.report && earlier.uptime_millis === report.uptime_millis) return before;
  const seconds = (report.uptime_millis - earlier.uptime_millis) / 1000;
  /** @type {(now: number, then: number) => number} */
  const rate = (now, then) => (seconds > 0 ? Math.max(0, now - then) / seconds : 0);
  /** @param {LinkStatus} link */
  const sent = (link) => link.items_sent + link.responses_sent + link.repairs_sent;
  /** @param {LinkStatus} link */
  const received = (link) => link.items_received + link.responses_received + link.repairs_received;

  const { name, links, items_accepted } = report.status;
  const ends = links.map((link) => {
    const then = earlier.status.links.find((other) => other.peer === link.peer) ?? link;
    /** @type {State} */
    const state = link.up ? (link.tree ? "tree" : "spare") : "down";
    return {
      ...link,
      state,
      sent: rate(sent(link), sent(then)),
      received: rate(received(link), received(then)),
    };
  });
  return {
    name,
    isReached: true,
    report,
    accepted: rate(items_accepted, earlier.status.items_accepted),
    ends,
  };
}
