// Shows past and live earthquakes, from the columns of the USGS's CSV feeds.
// docs/browsers.md says how to run it. Add ?broker=URL for a broker that is not at the usual place.

const MOST_LISTED = 20;
const MOST_DRAWN = 5000;

const broker = new URLSearchParams(location.search).get("broker") ?? "http://127.0.0.1:8080";
// The module is code, so it must come from a broker that this page's reader runs.
if (!["127.0.0.1", "localhost"].includes(new URL(broker).hostname)) {
  throw new Error("this example takes only a broker on this machine");
}
/** @type {typeof import("../../gateway/dashboard/eddy.js")} */
const { Eddy } = await import(`${broker}/eddy.js`);

const [state, epicentres, latest] = ["#state", "#epicentres", "#latest"].map(
  (selector) => document.querySelector(selector) ?? document.body,
);
const form = document.forms[0];
let watching = new AbortController();

/** @param {import("../../gateway/dashboard/eddy.js").Item} quake */
function draw({ attributes: { mag, place, latitude, longitude } }) {
  const circle = document.createElementNS("http://www.w3.org/2000/svg", "circle");
  circle.setAttribute("cx", `${Number(longitude) || 0}`);
  circle.setAttribute("cy", `${-Number(latitude) || 0}`);
  circle.setAttribute("r", `${Math.max(0.5, Number(mag) ** 2 / 10 || 0)}`);
  epicentres?.prepend(circle);
  epicentres?.children[MOST_DRAWN]?.remove();
  list(`Magnitude ${mag}, ${place}`);
}

/** @param {string} text */
function list(text) {
  latest?.prepend(Object.assign(document.createElement("li"), { textContent: text }));
  latest?.children[MOST_LISTED]?.remove();
}

async function watch() {
  watching.abort();
  watching = new AbortController();
  epicentres?.replaceChildren();
  latest?.replaceChildren();
  /** @param {string} text */
  const onState = (text) => state?.replaceChildren(text);
  const options = { history: true, signal: watching.signal, onState };
  try {
    for await (const event of new Eddy().subscribe(
      `${new FormData(form).get("filter")}`,
      options,
    )) {
      if ("gap" in event) list(`Some may be missing: ${event.gap.reason}`);
      else draw(event);
    }
  } catch (error) {
    onState(`${error}`);
  }
}

form?.addEventListener("submit", (event) => {
  event.preventDefault();
  watch();
});
watch();

export {};
