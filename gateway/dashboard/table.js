// Drawing a table from its columns and rows, and searching and sorting those rows.

import { brokerButton, html, update } from "./dom.js";
import { compareText, short } from "./format.js";

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} heading
 * @property {(row: Row) => string | number | undefined} value What it is searched and sorted by.
 * @property {(value: number) => string} [format] How a number is written.
 * @property {"number" | "code" | "broker"} [style]
 */

/** @typedef {{heading: string, isDescending: boolean}} Order */

/**
 * The rows that have all the words of a search in their text.
 * @type {<Row>(columns: Column<Row>[], rows: Row[], words: string[]) => Row[]}
 */
export const matching = (columns, rows, words) =>
  words.length === 0
    ? rows
    : rows.filter((row) => {
        const texts = columns
          .map(({ value }) => value(row))
          .filter((one) => typeof one === "string");
        return hasAll(texts.join("\n"), words);
      });

/** @type {(text: string, words: string[]) => boolean} */
export const hasAll = (text, words) => words.every((word) => text.toLowerCase().includes(word));

/**
 * Rows without a value come last, in either direction.
 * @type {<Row>(columns: Column<Row>[], rows: Row[], order: Order) => Row[]}
 */
export function sorted(columns, rows, { heading, isDescending }) {
  const column = columns.find((one) => one.heading === heading);
  return rows.toSorted((first, second) => {
    const [a, b] = [column?.value(first), column?.value(second)];
    if (a === undefined || b === undefined)
      return Number(a === undefined) - Number(b === undefined);
    const order =
      typeof a === "number" && typeof b === "number" ? a - b : compareText(`${a}`, `${b}`);
    return isDescending ? -order : order;
  });
}

/**
 * With `order`, each heading is a button, whose `data-sort` is the heading's text.
 * @template Row
 * @param {HTMLTableElement} table
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {{empty: string, style?: (row: Row) => string, order?: Order}} options
 */
export function fillTable(table, columns, rows, { empty, style = () => "", order }) {
  if (rows.length === 0) {
    return update(table, empty ? [html("tr", {}, html("td", { class: "none" }, empty))] : []);
  }
  const headings = columns.map(({ heading, style = "" }) => {
    const direction = order?.isDescending ? "descending" : "ascending";
    const attributes = {
      class: style,
      scope: "col",
      "aria-sort": order?.heading === heading ? direction : "none",
    };
    return html(
      "th",
      attributes,
      order ? html("button", { type: "button", "data-sort": heading }, heading) : heading,
    );
  });
  const lines = rows.map((row) =>
    html("tr", { class: style(row) }, ...columns.map((column) => cell(column, row))),
  );
  update(table, [html("tr", {}, ...headings), ...lines]);
}

/** @type {<Row>(column: Column<Row>, row: Row) => HTMLElement} */
function cell({ value, format = short, style }, row) {
  const own = value(row) ?? "";
  const text = typeof own === "number" ? format(own) : own;
  return html("td", { class: style ?? "" }, style === "broker" && text ? brokerButton(text) : text);
}
