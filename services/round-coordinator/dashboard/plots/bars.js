// Bars that lie on their side, so that a label of any length has room.

import { h, svg } from "../dom.js";
import { cellText, plural } from "../format.js";
import { isNumber, legend, scale, series } from "./axes.js";

/** More could not be compared by eye, and would slow the page. */
const MAX_BARS = 2000;

export function bars({ columns, rows }) {
  const cells = rows.flatMap((row) => row.slice(1));
  const values = cells.filter(isNumber);
  if (!values.length || cells.length > MAX_BARS) return null;
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const x = scale(low, high === low ? 1 : high, 0, 100);

  const bar = (cell, index) => [
    svg(
      `svg.${series(index)}`,
      {},
      isNumber(cell)
        ? svg("rect.bar-fill", { x: `${x(Math.min(cell, 0))}%`, width: `${Math.abs(x(cell) - x(0))}%`, y: "12%", height: "76%", rx: 2 })
        : cell === null && svg("text", { x: 6, y: "50%", dy: 4 }, "left out"),
      svg("line.zero", { x1: `${x(0)}%`, x2: `${x(0)}%`, y2: "100%" }),
    ),
    h("span.number", {}, isNumber(cell) ? cellText(cell) : "–"),
  ];
  const summary = `Bars of ${columns.slice(1).join(", ")}, in ${plural(rows.length, "row")}. The table has their values`;
  return [
    columns.length > 2 && legend(columns.slice(1), () => svg("rect.bar-fill", { width: 24, height: 10, rx: 2 })),
    h(
      "div.lanes",
      { role: "img", "aria-label": summary },
      rows.map(([label, ...own]) => h("div.lane", {}, h("span", {}, cellText(label)), h("div.lane", {}, own.map(bar)))),
    ),
  ];
}
