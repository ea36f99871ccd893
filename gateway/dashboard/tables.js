// The overlay as tables: its brokers, one broker's links and filters, and who is away.

/** @import { Broker, End, Overlay, Status } from "./overlay.js" */

import { byId, counted, fillTable, html, short, size } from "./dom.js";

/**
 * @param {Overlay} overlay
 * @param {string} chosen
 */
export function fillTables({ brokers }, chosen) {
  fillBrokers([...brokers.values()], chosen);
  fillLinks(chosen, brokers.get(chosen));
  fillDetached([...brokers.values()]);
}

/** @type {(brokers: Broker[], chosen: string) => void} */
function fillBrokers(brokers, chosen) {
  /** @type {(cell: (status: Status) => string) => (broker: Broker) => string} */
  const known = (cell) => (broker) => (broker.report ? cell(broker.report.status) : "");
  /** @param {Status} status */
  const hits = ({ requests: { hits, lookups } }) =>
    lookups > 0 ? `${Math.round((100 * hits) / lookups)}% of ${short(lookups)}` : "–";
  /** @param {Broker} broker */
  const absence = ({ isReached }) => (isReached ? "no report" : "out of reach");
  fillTable(
    byId("brokers", HTMLTableElement),
    [
      ["Name", "", ({ name }) => html("button", { type: "button", "data-broker": name }, name)],
      [
        "Published/s",
        "number",
        (broker) => (broker.report ? short(broker.accepted) : absence(broker)),
      ],
      ["Clients", "number", known(({ sessions }) => short(sessions.attached))],
      ["Subscriptions", "number", known(({ subscriptions }) => short(subscriptions))],
      ["Cache", "number", known(({ cache }) => `${short(cache.items)} · ${size(cache.bytes)}`)],
      ["Hit ratio", "number", known(hits)],
    ],
    brokers,
    {
      empty: "",
      style: ({ name, isReached }) =>
        `${isReached ? "" : "down"} ${name === chosen ? "chosen" : ""}`,
    },
  );
}

/** @type {(name: string, broker: Broker | undefined) => void} */
function fillLinks(name, broker) {
  /** @param {End} end */
  const covering = (end) => broker?.report?.covering.find(({ peer }) => peer === end.peer);
  /** @param {End} end */
  const state = (end) => (end.error && !end.up ? `down: ${end.error}` : end.state);
  byId("links-title", HTMLElement).textContent =
    `Links of ${name}, and the filters that it asks of them`;
  fillTable(
    byId("links", HTMLTableElement),
    [
      ["Peer", "", (end) => end.peer],
      ["State", "", state],
      ["Out/s", "number", (end) => short(end.sent)],
      ["In/s", "number", (end) => short(end.received)],
      ["Before covering", "code", (end) => listed(covering(end)?.before ?? [], end.filters_wanted)],
      ["After", "code", (end) => listed(covering(end)?.after ?? [], end.filters_sent)],
    ],
    broker?.ends ?? [],
    {
      empty: broker?.report ? "It has none." : "It has sent no report.",
      style: (end) => end.state,
    },
  );
}

/** @param {Broker[]} brokers */
function fillDetached(brokers) {
  const sessions = brokers.flatMap(({ name, report }) =>
    (report?.detached ?? []).map((one) => ({ name, ...one })),
  );
  /** @param {number} seconds */
  const span = (seconds) => (seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`);
  const total = brokers.reduce(
    (sum, { report }) => sum + (report?.status.sessions.detached ?? 0),
    0,
  );
  const table = byId("detached", HTMLTableElement);
  fillTable(
    table,
    [
      ["Left at", "", ({ name }) => name],
      ["Session", "code", ({ session }) => session],
      ["Filters", "code", ({ filters }) => listed(filters, filters.length)],
      ["Batches waiting", "number", ({ queued_batches }) => short(queued_batches)],
      ["Kept for", "number", ({ expires_in_seconds }) => span(expires_in_seconds)],
    ],
    sessions,
    { empty: "Nobody is away." },
  );
  if (total > sessions.length) {
    const more = `and ${counted(total - sessions.length, "other")}`;
    table.append(html("tr", {}, html("td", { class: "none", colspan: 5 }, more)));
  }
}

/** @type {(sample: string[], total: number) => string} */
function listed(sample, total) {
  const more = total > sample.length ? [`and ${counted(total - sample.length, "other")}`] : [];
  return [...sample.map((filter) => filter || "(everything)"), ...more].join("\n");
}
