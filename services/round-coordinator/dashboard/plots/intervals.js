// Estimates with their intervals, on one scale that includes zero.

import { h, svg } from "../dom.js";
import { cellText, figure, plural } from "../format.js";
import { isNumber, scale, ticks } from "./axes.js";

export function intervals({ columns, rows }) {
  if (columns.length < 4 || !rows.some((row) => isNumber(row[1]))) return null;
  const values = rows.flatMap((row) => row.slice(1, 4)).filter(isNumber);
  const marks = ticks(Math.min(0, ...values), Math.max(0, ...values), 0, 3);
  // The margins leave room for the outer marks' text.
  const share = scale(marks[0], marks.at(-1), 6, 94);
  const x = (value) => `${share(value)}%`;

  const lane = (label, drawing, value) =>
    h("div.lane", {}, h("span", {}, label), h("div.lane", {}, svg("svg", {}, drawing), h("span.number", {}, value)));
  const draw = ([label, estimate, lower, upper]) =>
    lane(
      cellText(label),
      [
        marks.map((mark) => svg(mark ? "line.grid" : "line.guide", { x1: x(mark), x2: x(mark), y2: "100%" })),
        isNumber(lower) && isNumber(upper) && svg("line.interval", { x1: x(lower), x2: x(upper), y1: "50%", y2: "50%" }),
        isNumber(estimate) && svg("circle.dot", { cx: x(estimate), cy: "50%", r: 4 }),
      ],
      isNumber(estimate) ? cellText(estimate) : "–",
    );
  const summary = `${plural(rows.length, "estimate")} of ${columns[1]}, with intervals. The table has their values`;
  return h(
    "div.lanes.intervals",
    { role: "img", "aria-label": summary },
    rows.map(draw),
    lane("", marks.map((mark) => svg("text.across", { x: x(mark), y: 16, "text-anchor": "middle" }, figure(mark)))),
  );
}
