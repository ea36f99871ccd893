// The live preview: it subscribes to a filter, and shows the latest items that match.

import { get } from "./broker.js";
import { byId } from "./dom.js";
import { abridged, counted } from "./format.js";
import { fillTable } from "./table.js";

/**
 * @typedef {object} Line
 * @property {Record<string, unknown>} [attributes]
 * @property {string} [body]
 * @property {string} [body_base64]
 * @property {string} [published]
 * @property {number} [hops]
 * @property {{reason: string}} [gap]
 */

const SHOWN = 15;
const REDRAW_MILLISECONDS = 200;

const state = byId("preview-state", HTMLElement);
const hints = byId("hints", HTMLElement);
const stop = byId("stop", HTMLButtonElement);
let watching = new AbortController();

/** A browser opens only six connections to a broker, so only the tab that began last may hold one for a stream. */
const otherTabs = new BroadcastChannel("eddy-preview");

export function setUpPreview() {
  stop.addEventListener("click", () => watching.abort("Stopped."));
  otherTabs.addEventListener("message", () =>
    watching.abort("Stopped, since another tab is watching."),
  );
  byId("preview", HTMLFormElement).addEventListener("submit", async (event) => {
    event.preventDefault();
    watching.abort();
    otherTabs.postMessage("watching");
    watching = new AbortController();
    const { signal } = watching;
    stop.disabled = false;
    state.className = "";
    const ending = await watch(byId("filter", HTMLInputElement).value, signal).catch(
      (error) => error,
    );
    if (signal !== watching.signal) return;
    stop.disabled = true;
    state.className = signal.aborted ? "" : "failed";
    state.textContent = signal.aborted
      ? signal.reason
      : (ending?.message ?? "The broker ended the stream.");
  });
}

/** @type {(filter: string, signal: AbortSignal) => Promise<void>} */
async function watch(filter, signal) {
  show([]);
  hints.replaceChildren();
  const { body } = await get(
    `subscribe?${new URLSearchParams({ filter, linger: "false" })}`,
    signal,
  );
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  /** @type {string[]} */
  let latest = [];
  let [unfinished, count] = ["", 0];
  // Only what is shown is parsed, so that a fast stream does not freeze the page.
  const redraw = () => {
    state.textContent = `Watching: ${counted(count, "item")} so far.`;
    show(
      latest.map((line) => JSON.parse(line.slice("data: ".length), keepLargeIntegers)).reverse(),
    );
  };
  const timer = setInterval(redraw, REDRAW_MILLISECONDS);
  showHints(filter, signal, () => count === 0).catch(() => {});
  try {
    for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
      const lines = (unfinished + chunk.value).split("\n");
      unfinished = lines.pop() ?? "";
      const events = lines.filter((line) => line.startsWith("data: "));
      count += events.filter((line) => !line.startsWith('data: {"gap"')).length;
      latest = latest.concat(events).slice(-SHOWN);
    }
  } finally {
    clearInterval(timer);
  }
}

/**
 * Asks the broker for likely slips in a filter, and shows them if nothing has matched by then.
 * @type {(filter: string, signal: AbortSignal, isQuiet: () => boolean) => Promise<void>}
 */
async function showHints(filter, signal, isQuiet) {
  /** @type {{hints: string[]}} */
  const answer = await (await get(`hints?${new URLSearchParams({ filter })}`, signal)).json();
  if (isQuiet()) hints.textContent = answer.hints.map((hint) => `Hint: ${hint}`).join("\n");
}

/**
 * Keeps the digits of an integer that is too large for JavaScript's numbers.
 * @type {(key: string, value: unknown, context?: {source?: string}) => unknown}
 */
const keepLargeIntegers = (_, value, context) =>
  Number.isInteger(value) && /^-?\d{16,}$/.test(context?.source ?? "")
    ? BigInt(context?.source ?? 0)
    : value;

/** @type {(value: unknown) => string} */
function formatValue(value) {
  if (Array.isArray(value)) return `[${value.map(formatValue).join(", ")}]`;
  return typeof value === "string" ? JSON.stringify(value) : `${value}`;
}

/** @param {Line[]} lines */
function show(lines) {
  /** @param {Line} line */
  const attributes = ({ attributes = {}, gap }) => {
    const pairs = Object.entries(attributes).map(
      ([name, value]) => `${name}=${formatValue(value)}`,
    );
    return gap ? `gap: ${gap.reason}` : abridged(pairs.join("  "), 600);
  };
  fillTable(
    byId("items", HTMLTableElement),
    [
      { heading: "Published (UTC)", value: ({ published = "" }) => published.slice(11, -1) },
      { heading: "Attributes", style: "code", value: attributes },
      {
        heading: "Body",
        style: "code",
        value: ({ body = "", body_base64 }) => (body_base64 ? "(not text)" : abridged(body, 200)),
      },
      { heading: "Hops", style: "number", value: ({ hops }) => hops },
    ],
    lines,
    { empty: "", style: ({ gap }) => (gap ? "error" : "") },
  );
}
