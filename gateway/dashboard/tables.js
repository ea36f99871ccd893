// The rows and columns of each list.

/** @import { Broker, Link, Overlay } from "./overlay.js" */
/** @import { Level } from "./problems.js" */
/** @import { ClientStatus, GroupStatus, Status, StoreStatus } from "./survey.js" */
/** @import { Column } from "./table.js" */
/** @import { FileListing } from "./files.js" */

import { counted, filterText, percent, size, span, sum, withRest } from "./format.js";
import { clientProblem, groupProblem, storeProblem } from "./problems.js";
import { clientsOf } from "./survey.js";

/**
 * @template Row
 * @typedef {object} List
 * @property {Row[]} rows
 * @property {Column<Row>[]} columns
 * @property {(row: Row) => Level | undefined} level How bad a row is. The worst come first, until a heading is pressed.
 * @property {string} empty
 * @property {string} [note]
 */

/** @type {<Row>(heading: string, value: (row: Row) => number | undefined, format?: (value: number) => string) => Column<Row>} */
const number = (heading, value, format) => ({ heading, value, format, style: "number" });

/** @type {<Part>(overlay: Overlay, parts: (broker: Broker) => Part[] | undefined) => (Part & {broker: string})[]} */
const fromEach = ({ brokers }, parts) =>
  [...brokers.values()].flatMap((broker) =>
    (parts(broker) ?? []).map((part) => ({ ...part, broker: broker.name })),
  );

/** @type {(overlay: Overlay, levels: Map<string, Level>) => List<Broker>} */
export function brokerList({ brokers }, levels) {
  /** @type {<T>(value: (status: Status) => T) => (broker: Broker) => T | undefined} */
  const reported = (value) => (broker) => broker.report && value(broker.report.status);
  /** @param {Broker} broker */
  const state = ({ name, absent, report }) => {
    if (absent) return "out of reach";
    return levels.get(name) ?? (report ? "up" : "no report yet");
  };
  return {
    rows: [...brokers.values()],
    columns: [
      { heading: "Name", style: "broker", value: ({ name }) => name },
      { heading: "State", value: state },
      { heading: "Zone", value: reported(({ files }) => files?.zone) },
      number("Published/s", ({ rates }) => rates?.published),
      number("Sent/s", ({ rates }) => rates?.forwarded),
      number(
        "Clients",
        reported(({ sessions }) => sessions.attached),
      ),
      number(
        "Away",
        reported(({ sessions }) => sessions.detached),
      ),
      number(
        "Subscriptions",
        reported(({ subscriptions }) => subscriptions),
      ),
      number(
        "Cache",
        reported(({ cache }) => cache.bytes),
        size,
      ),
      number(
        "Hit ratio",
        reported(({ requests }) =>
          requests.lookups ? requests.hits / requests.lookups : undefined,
        ),
        percent,
      ),
      number(
        "Disk free",
        reported(({ disk }) => disk?.free_bytes),
        size,
      ),
      number(
        "Up for",
        reported(({ uptime_seconds }) => uptime_seconds),
        span,
      ),
    ],
    level: ({ name }) => levels.get(name),
    empty: "",
  };
}

/** @type {(overlay: Overlay) => List<Link>} */
export const linkList = ({ links }) => ({
  rows: links,
  columns: [
    { heading: "From", style: "broker", value: ({ from }) => from },
    { heading: "To", value: ({ to }) => to },
    {
      heading: "State",
      value: ({ state, end }) => (state === "down" && end?.error ? `down: ${end.error}` : state),
    },
    number("Items/s there", ({ end }) => end?.sent),
    number("Items/s back", ({ end }) => end?.received),
    number("Bytes/s", ({ end }) => end?.bytes, size),
    number("Queued", ({ end }) => end?.queued_bytes, size),
    number(
      "Round trip",
      ({ end }) => end?.round_trip_ms ?? undefined,
      (time) => `${time.toFixed(1)} ms`,
    ),
  ],
  level: ({ state }) => (state === "down" ? "error" : undefined),
  empty: "There are no links.",
});

/** @type {(overlay: Overlay) => List<{broker: string, filter: string, store?: StoreStatus}>} */
export const storeList = (overlay) => ({
  rows: [
    ...fromEach(overlay, ({ report }) =>
      report?.status.stores.map((store) => ({ filter: store.filter, store })),
    ),
    ...fromEach(overlay, ({ absent }) => absent?.stores.map((filter) => ({ filter }))),
  ],
  columns: [
    { heading: "Filter", style: "code", value: ({ filter }) => filterText(filter) },
    { heading: "Broker", style: "broker", value: ({ broker }) => broker },
    {
      heading: "State",
      value: ({ store }) =>
        !store
          ? "out of reach"
          : store.filling
            ? "filling"
            : store.holes?.length
              ? "has holes"
              : "ready",
    },
    number("Items", ({ store }) => store?.items),
    number("Size", ({ store }) => store?.bytes, size),
    number("Limit", ({ store }) => store?.max_bytes, size),
    number("Requests", ({ store }) => store?.requests),
    number("Holes", ({ store }) => store?.holes?.length),
    number("Gaps ever", ({ store }) => store?.gaps),
  ],
  level: ({ store }) => (store ? storeProblem(store)?.[0] : "error"),
  empty: "There are no stores.",
});

/** @type {(overlay: Overlay) => List<ClientStatus & {broker: string}>} */
export function clientList(overlay) {
  const rows = fromEach(overlay, ({ report }) => report && clientsOf(report));
  const total = sum(
    fromEach(overlay, ({ report }) => report && [report.status.sessions]),
    (one) => one.attached + one.detached,
  );
  /** @param {ClientStatus} client */
  const state = (client) =>
    client.address
      ? clientProblem(client)
        ? "behind"
        : "connected"
      : client.kept
        ? "away"
        : "connection lost";
  /** @param {ClientStatus} client */
  const wants = ({ filters, subscriptions, groups }) =>
    [
      ...withRest(filters.map(filterText), subscriptions),
      ...groups.map((name) => `group ${name}`),
    ].join("\n");
  return {
    rows,
    columns: [
      { heading: "Client", value: ({ name, id }) => name ?? id },
      { heading: "Broker", style: "broker", value: ({ broker }) => broker },
      { heading: "State", value: state },
      { heading: "User", value: ({ user }) => user ?? undefined },
      { heading: "Address", value: ({ address }) => address ?? undefined },
      { heading: "Wants", style: "code", value: wants },
      number("Items held", ({ pending_items }) => pending_items),
      number("Behind by", ({ pending_seconds }) => pending_seconds, span),
      number("Kept for", ({ expires_in_seconds }) => expires_in_seconds ?? undefined, span),
    ],
    level: (client) => clientProblem(client)?.[0],
    empty: "There are no clients.",
    note:
      total > rows.length
        ? `Brokers report the clients that are furthest behind. The command “eddy clients” lists all of a broker's, and so the other ${counted(total - rows.length, "client")}.`
        : "",
  };
}

/** @type {(overlay: Overlay) => List<{broker: string, name: string, group?: GroupStatus}>} */
export const groupList = (overlay) => ({
  rows: [
    ...fromEach(overlay, ({ report }) =>
      report?.status.groups?.map((group) => ({ name: group.name, group })),
    ),
    ...fromEach(overlay, ({ absent }) => absent?.groups.map((name) => ({ name }))),
  ],
  columns: [
    { heading: "Group", value: ({ name }) => name },
    { heading: "Home", style: "broker", value: ({ broker }) => broker },
    {
      heading: "Filter",
      style: "code",
      value: ({ group }) => (group ? filterText(group.filter) : "(out of reach)"),
    },
    number("Members", ({ group }) => group?.members),
    number("Waiting", ({ group }) => group?.lag),
    number("Behind by", ({ group }) => group?.lag_seconds, span),
    number("Leased", ({ group }) => group?.in_flight),
    number("Done", ({ group }) => group?.done),
    number("Failed", ({ group }) => group?.failed),
  ],
  level: ({ group }) => (group ? groupProblem(group)?.[0] : "error"),
  empty: "There are no groups.",
});

/** @type {(listing: FileListing) => List<FileListing["files"][number]>} */
export const fileList = ({ files, note }) => ({
  rows: files,
  columns: [
    { heading: "File", value: ({ name }) => name },
    { heading: "Put at", style: "broker", value: ({ provider }) => provider },
    { heading: "State", value: ({ provided }) => (provided ? "provided" : "only in caches") },
    number("Size", (file) => file.size, size),
    { heading: "Put (UTC)", value: ({ put_at }) => put_at.slice(0, 19).replace("T", " ") },
    { heading: "Hash", style: "code", value: ({ hash }) => hash },
  ],
  level: ({ provided }) => (provided ? undefined : "warning"),
  empty: note ? "" : "There are no files.",
  note,
});

/** @type {(overlay: Overlay) => List<{zone: string, members: Broker[]}>} */
export function zoneList({ brokers }) {
  /** @param {Broker | undefined} broker */
  const spaceOf = (broker) => broker?.report?.status.files;
  const reporting = [...brokers.values()].filter(spaceOf);
  const zones = [...new Set(reporting.map((broker) => spaceOf(broker)?.zone ?? ""))];
  /** @type {(value: (broker: Broker) => number | undefined) => (row: {members: Broker[]}) => number} */
  const total =
    (value) =>
    ({ members }) =>
      sum(members, (broker) => value(broker) ?? 0);
  /** @param {Broker} broker */
  const sentOut = (broker) => {
    const outward = broker.ends.filter(
      ({ peer }) => spaceOf(brokers.get(peer))?.zone !== spaceOf(broker)?.zone,
    );
    return sum(outward, (end) => end.file_bytes_sent ?? 0);
  };
  return {
    rows: zones.map((zone) => ({
      zone,
      members: reporting.filter((broker) => spaceOf(broker)?.zone === zone),
    })),
    columns: [
      { heading: "Zone", value: ({ zone }) => zone || "(none)" },
      number("Brokers", ({ members }) => members.length),
      number(
        "Published/s",
        total(({ rates }) => rates?.published),
      ),
      number(
        "Files put",
        total((broker) => spaceOf(broker)?.provided),
      ),
      number(
        "Pinned",
        total((broker) => spaceOf(broker)?.pinned_bytes),
        size,
      ),
      number(
        "Cached",
        total((broker) => spaceOf(broker)?.cached_bytes),
        size,
      ),
      number(
        "Pieces asked",
        total((broker) => spaceOf(broker)?.requests),
      ),
      number(
        "From its caches",
        total((broker) => spaceOf(broker)?.zone_hits),
      ),
      number("Sent to other zones", total(sentOut), size),
    ],
    level: () => undefined,
    empty: "No broker has reported a zone.",
  };
}
