// The dashboard: while it is visible, it fetches the brokers' reports about every second and draws them.

/** @import { Overlay } from "./overlay.js" */

import { get, hasToken, Refusal, signIn } from "./broker.js";
import { showDetails } from "./details.js";
import { attributeAt, byId, update } from "./dom.js";
import { counted } from "./format.js";
import { drawGraph, revealChosenNode, setUpGraph } from "./graph.js";
import { setUpHealth, showHealth } from "./health.js";
import { revealChosenRow, setUpLists, showLists } from "./lists.js";
import { buildOverlay } from "./overlay.js";
import { setUpPreview } from "./preview.js";
import { findProblems } from "./problems.js";
import { charts, recordRates } from "./rates.js";

const INTERVAL_MILLISECONDS = 1000;

/** A large overlay's reports may take long to cross a thin link. The page says that it is out of date well before. */
const TIMEOUT_MILLISECONDS = 60_000;
const STALE_MILLISECONDS = 5000;

const page = byId("overlay", HTMLElement);
const signInForm = byId("sign-in", HTMLFormElement);
const problem = byId("problem", HTMLElement);
const search = byId("search", HTMLInputElement);

/** @type {Overlay | undefined} */
let overlay;
let chosen = "";

function draw() {
  const broker = overlay?.brokers.get(chosen) ?? overlay?.brokers.get(overlay.here);
  if (!overlay || !broker) return;
  const words = search.value
    .toLowerCase()
    .split(/\s+/)
    .filter((word) => word);
  const problems = findProblems(overlay);
  // The worst problems come first, so each broker is left with its worst.
  const levels = new Map(
    problems
      .toReversed()
      .flatMap(({ broker, level, behind = [] }) =>
        [broker, ...behind].map((name) => [name, level]),
      ),
  );
  document.title = `${problems.length > 0 ? `(${problems.length}) ` : ""}${overlay.here} · Eddy`;
  byId("summary", HTMLElement).textContent = summarise(overlay);
  showHealth(problems, words);
  drawGraph(overlay, levels, broker.name, words);
  update(byId("overlay-rates", HTMLElement), charts());
  showDetails(broker, overlay.root);
  showLists(overlay, levels, broker.name, words);
}

/** @param {Overlay} overlay */
function summarise({ here, brokers, links }) {
  const absent = [...brokers.values()].filter((broker) => broker.absent).length;
  const down = links.filter((link) => link.state === "down").length;
  return [
    counted(brokers.size, "broker") + (absent > 0 ? `, ${absent} out of reach` : ""),
    counted(links.length, "link") + (down > 0 ? `, ${down} down` : ""),
    `as ${here} sees it`,
  ].join(" · ");
}

/** @param {string} name */
function choose(name) {
  if (!overlay?.brokers.has(name)) return;
  chosen = name;
  draw();
  revealChosenRow();
  revealChosenNode();
}

/** @param {string} message */
function markStale(message) {
  [page.className, problem.textContent] = ["stale", message];
  if (overlay) document.title = `(?) ${overlay.here} · Eddy`;
}

async function refresh() {
  const slow = setTimeout(
    () => markStale("The broker is slow to answer. What is shown may be out of date."),
    STALE_MILLISECONDS,
  );
  try {
    if (!document.hidden) {
      const response = await get("overlay", AbortSignal.timeout(TIMEOUT_MILLISECONDS));
      overlay = buildOverlay(await response.json(), overlay);
      recordRates(overlay);
      [page.hidden, search.hidden, page.className, problem.textContent] = [false, false, "", ""];
      draw();
    }
  } catch (error) {
    if (error instanceof Refusal && [401, 403].includes(error.status)) return askForToken(error);
    markStale(
      "The broker does not answer, so what is shown is out of date. Every broker has this page.",
    );
  } finally {
    clearTimeout(slow);
  }
  setTimeout(refresh, INTERVAL_MILLISECONDS);
}

/** @param {Refusal} refusal */
function askForToken({ status, message }) {
  [page.hidden, search.hidden, signInForm.hidden] = [true, true, false];
  problem.textContent = hasToken() || status === 403 ? (message.split(";")[0] ?? "") : "";
  byId("token", HTMLInputElement).focus();
}

signInForm.addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(byId("token", HTMLInputElement).value);
  signInForm.reset();
  signInForm.hidden = true;
  refresh();
});

page.addEventListener("click", (event) => {
  const name = attributeAt(event, "data-broker");
  if (name === null) return;
  choose(name);
  if (event.target instanceof HTMLButtonElement)
    byId("broker-title", HTMLElement).scrollIntoView({ block: "nearest" });
});

search.addEventListener("input", draw);
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  search.focus();
});

setUpHealth(draw);
setUpGraph(draw, choose);
setUpLists(draw);
setUpPreview();
refresh();
