// What is wrong with the overlay, worst first. An error means that something is down, or that items are being refused
// or lost. A warning means that this may follow.

/** @import { Broker, Overlay } from "./overlay.js" */
/** @import { Absent, ClientStatus, GroupStatus, Status, StoreStatus } from "./survey.js" */

import { abridged, counted, expiry, fewOf, filterText, size, span, sum } from "./format.js";
import { hasRecentGaps } from "./rates.js";
import { clientsOf } from "./survey.js";

/**
 * @typedef {"error" | "warning"} Level
 * @typedef {[level: Level, text: string]} Finding The text follows a broker's name.
 * @typedef {{level: Level, broker: string, text: string, behind?: string[]}} Problem
 *   `behind` has the other brokers that it is about.
 */

const DAY_SECONDS = 86400;

/** A client or a group is behind once its oldest item has waited this long. */
const CLIENT_LAG_SECONDS = 5;
const GROUP_LAG_SECONDS = 60;

/** A broker counts as silent once its report is this old. On thin links, reports may be 30 s apart. */
const SILENCE_SECONDS = 45;

/** @type {(overlay: Overlay) => Problem[]} */
export function findProblems(overlay) {
  const reported = [...overlay.brokers.values()].flatMap((broker) =>
    reportedProblems(broker).map(([level, text]) => ({ level, broker: broker.name, text })),
  );
  const all = [...absences(overlay), ...linkProblems(overlay), ...reported];
  return ["error", "warning"].flatMap((level) => all.filter((one) => one.level === level));
}

/**
 * A broker whose neighbours are all out of reach too may well be running, so it is listed with the one that cuts it off.
 * @type {(overlay: Overlay) => Problem[]}
 */
function absences({ brokers }) {
  const absent = [...brokers.values()].flatMap((broker) => broker.absent ?? []);
  /** @param {Absent} one */
  const isAtEdge = (one) => one.neighbours.some((name) => brokers.get(name)?.report);
  const unlisted = new Set(absent.filter((one) => !isAtEdge(one)));
  const problems = [];
  for (const first of [...absent.filter(isAtEdge), ...unlisted]) {
    if (!isAtEdge(first) && !unlisted.delete(first)) continue;
    const cutOff = [first];
    for (const { neighbours } of cutOff) {
      const next = neighbours.flatMap((name) => brokers.get(name)?.absent ?? []);
      cutOff.push(...next.filter((one) => unlisted.delete(one)));
    }
    problems.push(describeAbsence(first, cutOff));
  }
  return problems;
}

/** @type {(first: Absent, cutOff: Absent[]) => Problem} */
function describeAbsence({ name, seconds }, cutOff) {
  const behind = cutOff.slice(1).map((one) => one.name);
  const stores = sum(cutOff, (one) => one.stores.length);
  const groups = cutOff.flatMap((one) => one.groups.map((group) => `group ${group}`));
  const lost = [...(stores > 0 ? [counted(stores, "store")] : []), ...groups];
  const sentences = [
    `has been out of reach for ${span(seconds)}.`,
    behind.length > 0 ? `Behind it: ${fewOf(behind)}.` : "",
    lost.length > 0 ? `That takes away ${fewOf(lost)}.` : "",
  ];
  return { level: "error", broker: name, text: sentences.filter((one) => one).join(" "), behind };
}

/**
 * The links to a broker that is out of reach are left out, since that broker is listed itself.
 * @type {(overlay: Overlay) => Problem[]}
 */
function linkProblems({ brokers, links }) {
  const down = links.filter(({ state, to }) => state === "down" && !brokers.get(to)?.absent);
  return down.map(({ from, to, end }) => ({
    level: "warning",
    broker: from,
    text: `${brokers.has(to) ? "has lost its link to" : "cannot link to its peer"} ${to}: ${end?.error ?? "it is still dialling"}.`,
  }));
}

/** @type {(broker: Broker) => Finding[]} */
function reportedProblems({ name, absent, report, heard }) {
  const silence = (performance.now() - heard) / 1000;
  if (!absent && silence > SILENCE_SECONDS)
    return [["warning", `has sent no report for ${span(silence)}.`]];
  if (!report) return [];
  const { status } = report;
  const [paused, lacking, short] = [
    status.copies?.paused,
    status.files?.lacking_pieces,
    status.short_of_copies,
  ];
  /** @type {(Finding | undefined)[]} */
  const found = [
    diskProblem(status),
    certificateProblem("a certificate", status.certificate?.expires_in_seconds),
    certificateProblem("an authority", status.certificate?.authority_expires_in_seconds),
    paused ? ["error", `keeps publishers waiting, since ${paused}.`] : undefined,
    hasRecentGaps(name)
      ? ["error", "has lately told subscribers that they missed items."]
      : undefined,
    lacking
      ? ["error", `has lost ${counted(lacking, "piece")} of files that were put there.`]
      : undefined,
    short
      ? ["warning", `has ${counted(short, "store")} with fewer than manager.copies.`]
      : undefined,
    ...status.stores.map(storeProblem),
    ...(status.groups ?? []).map(groupProblem),
    ...clientsOf(report).map(clientProblem),
    !report.clients && status.sessions.lagging > 0
      ? [
          "warning",
          `has ${counted(status.sessions.lagging, "lagging subscriber")}, which its release does not name.`,
        ]
      : undefined,
  ];
  return found.filter((one) => one !== undefined);
}

/** @type {(status: Status) => Finding | undefined} */
export function diskProblem({ disk_error, disk }) {
  if (disk_error) return ["error", `refuses publications, since ${disk_error}.`];
  if (!disk || disk.free_bytes >= disk.total_bytes / 10) return undefined;
  const room = `${size(disk.free_bytes)} free of ${size(disk.total_bytes)}`;
  const isFull = disk.free_bytes < Math.min(disk.total_bytes / 50, 256 * 2 ** 20);
  return isFull
    ? ["error", `has a full disk: ${room}.`]
    : ["warning", `has a nearly full disk: ${room}.`];
}

/** @type {(what: string, seconds: number | undefined) => Finding | undefined} */
export function certificateProblem(what, seconds) {
  if (seconds === undefined || seconds >= 30 * DAY_SECONDS) return undefined;
  return [seconds < 3 * DAY_SECONDS ? "error" : "warning", `has ${what} that ${expiry(seconds)}.`];
}

/**
 * A store that is filling may yet close its holes.
 * @type {(store: StoreStatus) => Finding | undefined}
 */
export function storeProblem({ filter, holes = [], filling }) {
  if (holes.length === 0) return undefined;
  const [store, origins] = [
    abridged(filterText(filter), 80),
    fewOf([...new Set(holes.map((hole) => hole.broker))]),
  ];
  return filling
    ? ["warning", `is fetching what its store ${store} lacks from ${origins}.`]
    : [
        "error",
        `has ${counted(holes.length, "hole")} in its store ${store}, in the items from ${origins}.`,
      ];
}

/** @type {(group: GroupStatus) => Finding | undefined} */
export function groupProblem({ name, members, lag, lag_seconds, failed, gaps }) {
  const isBehind = lag_seconds > GROUP_LAG_SECONDS;
  const parts = [
    isBehind
      ? `is ${span(lag_seconds)} behind, with ${counted(lag, "job")} for ${counted(members, "member")}`
      : "",
    failed > 0 ? `has ${counted(failed, "failed job")}` : "",
    gaps > 0 ? `has had ${counted(gaps, "gap")}` : "",
  ].filter((part) => part);
  return parts.length > 0
    ? ["warning", `has the group ${name}, which ${parts.join(" and ")}.`]
    : undefined;
}

/**
 * A client that has left and asked for its session to be kept is no problem, however much waits for it.
 * @type {(client: ClientStatus) => Finding | undefined}
 */
export function clientProblem(client) {
  const {
    name,
    id,
    user,
    address,
    filters,
    kept,
    lagging,
    pending_items = 0,
    pending_seconds = 0,
  } = client;
  const about = [
    user && `user ${user}`,
    address,
    filters[0] !== undefined && abridged(filterText(filters[0]), 60),
  ];
  const who = `the subscriber ${name ?? id} (${about.filter((part) => part).join(", ")})`;
  const waiting = `${span(pending_seconds)} behind, with ${counted(pending_items, "item")} held for it`;
  if (address) {
    return lagging || pending_seconds > CLIENT_LAG_SECONDS
      ? ["warning", `has ${who}, which is ${waiting}.`]
      : undefined;
  }
  return !kept && pending_items > 0
    ? ["warning", `has lost the connection of ${who}, which is ${waiting}.`]
    : undefined;
}
