// A whole table of text and numbers, plain or as a heat map.

import { h } from "../dom.js";
import { cellText, exact } from "../format.js";
import { isNumber } from "./axes.js";

/** The first column names the rows. `decorate` may change each other cell's element. */
export function cells(label, { columns, rows }, decorate = () => {}) {
  const kinds = columns.map((_, index) => (index && rows.every((row) => typeof row[index] !== "string") ? ".number" : ""));
  const cell = (value, index) => {
    if (!index) return h("th", { scope: "row" }, cellText(value));
    const element = h(`td${kinds[index]}`, {}, cellText(value));
    decorate(element, value);
    return element;
  };
  return h(
    "div.scroll.cells",
    { role: "group", "aria-label": label, tabindex: 0, "data-key": `table ${label}` },
    h(
      "table",
      {},
      h("thead", {}, h("tr", {}, columns.map((name, index) => h(`th${kinds[index]}`, { scope: "col" }, name)))),
      h("tbody", {}, rows.map((row) => h("tr", {}, row.map(cell)))),
    ),
  );
}

/** Zero has no shade, and each sign has its own colour. */
export function heatmap(label, table) {
  const values = table.rows.flatMap((row) => row.slice(1)).filter(isNumber);
  const most = Math.max(0, ...values.map(Math.abs));
  const shade = (element, value) => {
    if (!isNumber(value)) return element.classList.toggle("blank", value === null);
    element.classList.add(value < 0 ? "below" : "above");
    // The policy forbids a style attribute, but not this.
    element.style.setProperty("--share", `${most && (100 * Math.abs(value)) / most}%`);
  };
  const isSigned = values.some((value) => value < 0);
  const key = h("p.key", { "aria-hidden": "true" }, exact(isSigned ? -most : 0), h(isSigned ? "span.signed" : "span", {}), exact(most));
  return h("div.heatmap", {}, cells(label, table, shade), most > 0 && key);
}
