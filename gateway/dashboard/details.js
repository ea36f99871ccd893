// The panel about the chosen broker: its figures, its rates, and its links with their filters.

/** @import { Broker, End } from "./overlay.js" */
/** @import { Absent, Status } from "./survey.js" */

import { byId, html, update } from "./dom.js";
import { counted, expiry, fewOf, filterText, size, span, withRest } from "./format.js";
import { certificateProblem, diskProblem } from "./problems.js";
import { charts } from "./rates.js";
import { fillTable } from "./table.js";

/** @typedef {[term: string, text: string | undefined, level?: string]} Fact A fact without a text is left out. */

/** @type {(broker: Broker, root: string) => void} */
export function showDetails(broker, root) {
  const { name, absent, report } = broker;
  byId("broker-title", HTMLElement).textContent =
    `Broker ${name}${name === root ? ", the tree's root" : ""}`;
  const facts = absent ? factsOfAbsent(absent) : report ? factsOf(report.status) : [];
  const lines = facts.flatMap(([term, text, level = ""]) =>
    text ? [html("dt", {}, term), html("dd", { class: level }, text)] : [],
  );
  update(byId("facts", HTMLElement), lines);
  update(byId("broker-rates", HTMLElement), charts(name));
  fillLinks(broker);
}

/** @type {(absent: Absent) => Fact[]} */
const factsOfAbsent = ({ seconds, stores, groups, neighbours }) => [
  [
    "State",
    `Out of reach for ${span(seconds)}. It has stopped, or every way to it is cut.`,
    "error",
  ],
  ["Was linked to", fewOf(neighbours)],
  ["Stores", fewOf(stores.map(filterText))],
  ["Groups", fewOf(groups)],
  ["If it is gone", "The command “eddy forget” tells the overlay to stop expecting it."],
];

/** @type {(status: Status) => Fact[]} */
function factsOf(status) {
  const {
    disk,
    certificate,
    sessions,
    cache,
    journal,
    files,
    gaps_sent = 0,
    incomplete_answers = 0,
  } = status;
  const room = disk
    ? `on disk, ${size(disk.free_bytes)} free of ${size(disk.total_bytes)}`
    : "on disk";
  const [own, authority] = [
    certificate?.expires_in_seconds,
    certificate?.authority_expires_in_seconds,
  ];
  const refusals = Object.entries(status.refusals).filter(([, count]) => count > 0);
  return [
    [
      "Version",
      `${status.version}, up for ${span(status.uptime_seconds)}${files?.zone ? `, in zone ${files.zone}` : ""}`,
    ],
    ["Data", status.disk_error ?? (status.durable ? room : "in memory"), diskProblem(status)?.[0]],
    ["Certificate", own === undefined ? "" : expiry(own), certificateProblem("", own)?.[0]],
    [
      "Authority",
      authority === undefined ? "" : expiry(authority),
      certificateProblem("", authority)?.[0],
    ],
    [
      "Clients",
      `${sessions.attached} connected, ${sessions.detached} away, ${counted(status.subscriptions, "subscription")}`,
    ],
    ["Cache", `${counted(cache.items, "item")}, ${size(cache.bytes)}, ${cache.policy}`],
    [
      "Journal",
      `${counted(journal.items, "item")}, ${size(journal.bytes)}${status.copies?.at ? `, copied at ${status.copies.at}` : ""}`,
    ],
    [
      "Files",
      files && files.pinned_bytes + files.cached_bytes > 0
        ? `${size(files.pinned_bytes)} pinned and ${size(files.cached_bytes)} cached, of ${size(files.max_bytes)}`
        : "",
    ],
    [
      "Since its start",
      gaps_sent + incomplete_answers > 0
        ? `${counted(gaps_sent, "gap")} sent, ${counted(incomplete_answers, "incomplete answer")}`
        : "",
    ],
    ["Refused", refusals.map(([reason, count]) => `${count} ${reason}`).join(", ")],
  ];
}

/** @param {Broker} broker */
function fillLinks({ absent, report, ends }) {
  /** @type {(end: End, stage: "before" | "after", total: number) => string} */
  const filters = (end, stage, total) => {
    const sample = report?.covering.find(({ peer }) => peer === end.peer)?.[stage] ?? [];
    return withRest(sample.map(filterText), total).join("\n");
  };
  fillTable(
    byId("links", HTMLTableElement),
    [
      { heading: "Peer", style: "broker", value: ({ peer }) => peer },
      {
        heading: "State",
        value: ({ up, error, state }) => (error && !up ? `down: ${error}` : state),
      },
      { heading: "Out/s", style: "number", value: ({ sent }) => sent },
      { heading: "In/s", style: "number", value: ({ received }) => received },
      {
        heading: "Filters wanted",
        style: "code",
        value: (end) => filters(end, "before", end.filters_wanted),
      },
      {
        heading: "After covering",
        style: "code",
        value: (end) => filters(end, "after", end.filters_sent),
      },
    ],
    ends,
    {
      empty: absent ? "" : report ? "It has no links." : "It has sent no report yet.",
      style: ({ up }) => (up ? "" : "error"),
    },
  );
}
