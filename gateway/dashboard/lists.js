// The tabs of lists: which one is open, and how it is sorted.

/** @import { Overlay } from "./overlay.js" */
/** @import { Level } from "./problems.js" */
/** @import { Order } from "./table.js" */
/** @import { List } from "./tables.js" */

import { attributeAt, byId, html, update } from "./dom.js";
import { knownFiles, refreshFiles } from "./files.js";
import { counted } from "./format.js";
import { fillTable, matching, sorted } from "./table.js";
import {
  brokerList,
  clientList,
  fileList,
  groupList,
  linkList,
  storeList,
  zoneList,
} from "./tables.js";

/** No more rows are drawn. A search or another order finds the rest. */
const MOST_ROWS = 300;

const TITLES = ["Brokers", "Links", "Stores", "Clients", "Groups", "Files", "Zones"];

const tabs = byId("tabs", HTMLElement);
const panel = byId("panel", HTMLElement);
const table = byId("list", HTMLTableElement);

let open = "Brokers";
/** @type {Map<string, Order>} */
const orders = new Map();
let redraw = () => {};

/** @param {() => void} draw */
export function setUpLists(draw) {
  redraw = draw;
  tabs.addEventListener("click", (event) => openTab(attributeAt(event, "data-tab") ?? open));
  tabs.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    openTab(TITLES.at((TITLES.indexOf(open) + step) % TITLES.length) ?? open);
    byId(`tab-${open}`, HTMLElement).focus();
  });
  table.addEventListener("click", (event) => {
    const [heading, order] = [attributeAt(event, "data-sort"), orders.get(open)];
    if (!heading) return;
    const isNumber = attributeAt(event, "class") === "number";
    orders.set(open, {
      heading,
      isDescending: order?.heading === heading ? !order.isDescending : isNumber,
    });
    redraw();
  });
}

/** @param {string} title */
function openTab(title) {
  open = title;
  redraw();
  panel.scrollTo(0, 0);
}

/**
 * What a tab needs of its list, whatever the type of the rows.
 * @template Row
 * @param {List<Row>} list
 * @param {string[]} words
 * @param {(row: Row) => boolean} isChosen
 */
function prepare({ rows, columns, level, empty, note = "" }, words, isChosen = () => false) {
  const found = matching(columns, rows, words);
  const groups = ["error", "warning", undefined].map((wanted) =>
    found.filter((row) => level(row) === wanted),
  );
  const worst = groups.flat().slice(0, 1).map(level)[0];
  const draw = () => {
    const order = orders.get(open);
    const ordered = order ? sorted(columns, found, order) : groups.flat();
    const shown = ordered.filter((row, place) => place < MOST_ROWS || isChosen(row));
    fillTable(table, columns, shown, {
      empty: rows.length > 0 ? "Nothing here matches the search." : empty,
      style: (row) => `${level(row) ?? ""} ${isChosen(row) ? "chosen" : ""}`,
      order: order ?? { heading: "", isDescending: false },
    });
    const rest =
      found.length > shown.length
        ? `Search or sort to see the other ${counted(found.length - shown.length, "row")}. `
        : "";
    byId("list-note", HTMLElement).textContent = rest + note;
  };
  return { count: found.length, worst, draw };
}

/** @type {(overlay: Overlay, levels: Map<string, Level>, chosen: string, words: string[]) => void} */
export function showLists(overlay, levels, chosen, words) {
  if (open === "Files" || words.length > 0) refreshFiles(redraw);
  const lists = [
    prepare(brokerList(overlay, levels), words, ({ name }) => name === chosen),
    prepare(linkList(overlay), words),
    prepare(storeList(overlay), words),
    prepare(clientList(overlay), words),
    prepare(groupList(overlay), words),
    prepare(fileList(knownFiles() ?? { files: [], note: "Asking the brokers." }), words),
    prepare(zoneList(overlay), words),
  ];
  const buttons = lists.map(({ count, worst }, place) => {
    const title = TITLES[place] ?? "";
    const state = { "aria-selected": `${title === open}`, tabindex: title === open ? 0 : -1 };
    const attributes = {
      id: `tab-${title}`,
      type: "button",
      role: "tab",
      "data-tab": title,
      ...state,
    };
    const isCounted = title !== "Files" || knownFiles();
    return html(
      "button",
      attributes,
      `${title} `,
      html("span", { class: worst ?? "" }, isCounted ? `${count}` : ""),
    );
  });
  update(tabs, buttons);
  panel.setAttribute("aria-labelledby", `tab-${open}`);
  lists[TITLES.indexOf(open)]?.draw();
}

/** Scrolls the list, and not the page, until the chosen broker's row is in view. */
export function revealChosenRow() {
  const row = table.querySelector("tr.chosen");
  if (!(row instanceof HTMLElement)) return;
  const top = row.offsetTop - panel.scrollTop;
  const isInView = top >= row.offsetHeight && top + row.offsetHeight <= panel.clientHeight;
  if (!isInView) panel.scrollTop = row.offsetTop - panel.clientHeight / 2;
}
