// The dashboard: while it is visible, it fetches the brokers' reports every second and draws them.

/** @import { Overlay } from "./overlay.js" */

import { get, hasToken, Refusal, signIn } from "./broker.js";
import { byId, counted } from "./dom.js";
import { drawGraph } from "./graph.js";
import { buildOverlay } from "./overlay.js";
import { setUpPreview } from "./preview.js";
import { fillTables } from "./tables.js";

const INTERVAL_MILLISECONDS = 1000;
const TIMEOUT_MILLISECONDS = 5000;

const page = byId("overlay", HTMLElement);
const signInForm = byId("sign-in", HTMLFormElement);
const problem = byId("problem", HTMLElement);

/** @type {Overlay | undefined} */
let overlay;
let chosen = "";

function draw() {
  if (!overlay) return;
  const { here, brokers, links } = overlay;
  if (!brokers.has(chosen)) chosen = here;
  const down = links.filter((link) => link.state === "down").length;
  const reached = [...brokers.values()].filter((broker) => broker.isReached).length;
  const parts = [counted(reached, "broker"), counted(links.length, "link"), `${down} down`];
  byId("summary", HTMLElement).textContent = `${parts.join(" · ")} · as ${here} sees it`;
  document.title = `${here} · Eddy`;
  drawGraph(overlay, chosen);
  fillTables(overlay, chosen);
}

async function refresh() {
  try {
    if (!document.hidden) {
      const response = await get("overlay", AbortSignal.timeout(TIMEOUT_MILLISECONDS));
      overlay = buildOverlay(await response.json(), overlay);
      [page.hidden, page.className, problem.textContent] = [false, "", ""];
      draw();
    }
  } catch (error) {
    if (error instanceof Refusal && [401, 403].includes(error.status)) return askForToken(error);
    [page.className, problem.textContent] = ["stale", "The broker does not answer. Still trying."];
  }
  setTimeout(refresh, INTERVAL_MILLISECONDS);
}

/** @param {Refusal} refusal */
function askForToken({ status, message }) {
  [page.hidden, signInForm.hidden] = [true, false];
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

page.addEventListener("click", ({ target }) => {
  const name =
    target instanceof Element && target.closest("[data-broker]")?.getAttribute("data-broker");
  if (name) chosen = name;
  draw();
});

setUpPreview();
refresh();
