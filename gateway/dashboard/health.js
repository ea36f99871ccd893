// The list of problems at the top of the page.

/** @import { Problem } from "./problems.js" */

import { brokerButton, byId, html, update } from "./dom.js";
import { counted } from "./format.js";
import { hasAll } from "./table.js";

/** How many problems are listed at first, and after a click. A search finds the others. */
const FIRST_SHOWN = 6;
const MOST_SHOWN = 500;

const toggle = byId("all-problems", HTMLButtonElement);
let showsAll = false;

/** @param {() => void} redraw */
export function setUpHealth(redraw) {
  toggle.addEventListener("click", () => {
    showsAll = !showsAll;
    redraw();
  });
}

/** @type {(problems: Problem[], words: string[]) => void} */
export function showHealth(problems, words) {
  const counts = ["error", "warning"].flatMap((level) => {
    const count = problems.filter((one) => one.level === level).length;
    return count > 0 ? [counted(count, level)] : [];
  });
  const found = problems.filter(({ broker, text, behind }) =>
    hasAll([broker, text, behind].join(" "), words),
  );
  const hidden =
    problems.length > found.length
      ? ` (${problems.length - found.length} left out by the search)`
      : "";
  byId("health", HTMLElement).className = `wide ${problems[0]?.level ?? "well"}`;
  update(byId("verdict", HTMLElement), [
    new Text((counts.join(", ") || "Nothing is wrong") + hidden),
  ]);

  const lines = found
    .slice(0, showsAll ? MOST_SHOWN : FIRST_SHOWN)
    .map(({ level, broker, text }) =>
      html(
        "li",
        { class: level },
        html("span", { class: "level" }, level),
        brokerButton(broker),
        ` ${text}`,
      ),
    );
  update(byId("problems", HTMLElement), lines);
  toggle.hidden = found.length <= FIRST_SHOWN;
  toggle.textContent = showsAll
    ? "Show fewer"
    : `Show ${Math.min(found.length, MOST_SHOWN) - FIRST_SHOWN} more`;
}
