// What plots share: scales, axes and legends.

import { h, svg } from "../dom.js";
import { figure } from "../format.js";

const [WIDTH, LEFT, RIGHT, TOP] = [400, 52, 386, 10];
/** The style sheet has this many colours for series. */
const COLOURS = 6;

/** Whether a cell can be drawn. The span of larger numbers would overflow. */
export const isNumber = (cell) => typeof cell === "number" && Math.abs(cell) < 1e300;

/** Round numbers that span `low` to `high` in about `steps` steps, none below `least`. */
export function ticks(low, high, least = 0, steps = 4) {
  if (high - low <= Math.max(Math.abs(high) * 1e-9, 1e-300)) {
    const margin = Math.max(least, Math.abs(high) > 1e-290 ? Math.abs(high) / 10 : 1);
    [low, high] = [low - margin, high + margin];
  }
  const power = 10 ** Math.floor(Math.log10((high - low) / steps));
  const step = Math.max(least, power * [1, 2, 5, 10, 20].find((factor) => factor * power >= (high - low) / steps));
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

export const scale = (low, high, start, end) => (value) =>
  high === low ? (start + end) / 2 : start + ((value - low) / (high - low)) * (end - start);

/** An axis that runs from its first mark to its last. */
export const axis = (marks, title) => ({ marks, title, low: marks[0], high: marks.at(-1) });

/** Draws two axes. `draw` gets their scales, and a function from pairs of values to a line's points. */
export function frame({ summary, height, across, up }, draw) {
  const [bottom, middle] = [height - (across.title ? 42 : 24), (LEFT + RIGHT) / 2];
  const [x, y] = [scale(across.low, across.high, LEFT, RIGHT), scale(up.low, up.high, bottom, TOP)];
  const line = (points) => points.map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" ");
  const title = (text, attributes) =>
    text && svg("text", { "text-anchor": "middle", ...attributes }, text.length > 36 ? `${text.slice(0, 35)}…` : text);
  return svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": summary },
    up.marks.map((mark) => [
      svg("line.grid", { x1: LEFT, x2: RIGHT, y1: y(mark), y2: y(mark) }),
      svg("text.up", { x: LEFT - 8, y: y(mark), dy: 4, "text-anchor": "end" }, figure(mark)),
    ]),
    across.marks.map((mark) =>
      svg("text.across", { x: x(mark), y: bottom + 18, "text-anchor": "middle" }, (across.format ?? figure)(mark)),
    ),
    title(across.title, { x: middle, y: height - 5 }),
    title(up.title, { transform: `translate(11 ${(TOP + bottom) / 2}) rotate(-90)` }),
    draw({ x, y, line }),
  );
}

export const caption = (name, value) => h("figcaption", {}, h("span", {}, name), h("strong", {}, value));

/** The class that tells a series from the others. */
export const series = (index) => `series-${index % COLOURS}`;

/** `sample` draws what a series looks like, in a box of 24 by 10. */
export const legend = (names, sample) =>
  h("ul.legend", {}, names.map((name, index) => h(`li.${series(index)}`, {}, svg("svg", { "aria-hidden": "true" }, sample()), name)));
