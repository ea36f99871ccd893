// Making elements. Whatever comes from brokers and items goes in as text nodes, and never as markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => HTMLElement} */
export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Changes only what differs, so that focus, a selection and a click under way outlast an update.
 * @param {Node} parent
 * @param {Node[]} wanted
 */
export function update(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
  wanted.forEach((node, place) => {
    const present = parent.childNodes[place];
    if (!present) parent.appendChild(node);
    else if (present.cloneNode().isEqualNode(node.cloneNode()))
      update(present, [...node.childNodes]);
    else present.replaceWith(node);
  });
}

/**
 * @template Row
 * @param {HTMLTableElement} table
 * @param {[heading: string, style: string, cell: (row: Row) => Node | string][]} columns
 * @param {Row[]} rows
 * @param {{empty: string, style?: (row: Row) => string}} options
 */
export function fillTable(table, columns, rows, { empty, style = () => "" }) {
  if (rows.length === 0) {
    return update(table, empty ? [html("tr", {}, html("td", { class: "none" }, empty))] : []);
  }
  const headings = columns.map(([heading, style]) => html("th", { class: style }, heading));
  /** @param {Row} row */
  const cells = (row) => columns.map(([, style, cell]) => html("td", { class: style }, cell(row)));
  const lines = rows.map((row) => html("tr", { class: style(row) }, ...cells(row)));
  update(table, [html("tr", {}, ...headings), ...lines]);
}

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
export const short = (value) =>
  COMPACT.format(value < 10 ? Math.round(10 * value) / 10 : Math.round(value));

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @type {(text: string, most: number) => string} */
export const abridged = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
