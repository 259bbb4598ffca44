// Step curves with their bands, as for survival.

import { h, svg } from "../dom.js";
import { cellText } from "../format.js";
import { axis, frame, isNumber, legend, series, ticks } from "./axes.js";

/** Each curve's points in order of time, by its name. A point without bounds has no band. */
function curves(rows) {
  const found = new Map();
  for (const [name, time, value, lower, upper] of rows) {
    if (!isNumber(time) || !isNumber(value)) continue;
    if (!found.has(name)) found.set(name, []);
    found.get(name).push({ time, value, lower: isNumber(lower) ? lower : value, upper: isNumber(upper) ? upper : value });
  }
  return [...found].map(([name, points]) => [cellText(name), points.sort((a, b) => a.time - b.time)]);
}

/** A value holds until the next time. */
const stairs = (points, key) =>
  points.flatMap((point, index) => [...(index ? [[point.time, points[index - 1][key]]] : []), [point.time, point[key]]]);

export function steps({ columns, rows }) {
  const all = curves(rows);
  if (columns.length < 5 || !all.length) return null;
  // Survival starts at 1, which a table need not say.
  const start = (points) => (columns[2] === "survival" && points[0].time > 0 ? [{ time: 0, value: 1, lower: 1, upper: 1 }] : []);
  const drawn = all.map(([, points]) => [...start(points), ...points]);
  const times = drawn.flat().map((it) => it.time);
  const values = drawn.flat().flatMap((it) => [it.value, it.lower, it.upper]);
  const [low, high] = [Math.min(...times), Math.max(...times)];
  const across = { marks: ticks(low, high, 0, 6).filter((it) => low <= it && it <= high), low, high, title: columns[1] };
  const up = axis(ticks(Math.min(0, ...values), Math.max(...values), 0, 5), columns[2]);
  const summary = `Steps of ${columns[2]} by ${columns[1]}, with bands. The table has their values`;

  const plot = frame({ summary, height: 270, across, up }, ({ x, y, line }) => [
    // Every band lies under every curve.
    drawn.map((points, index) =>
      svg(`polygon.band.${series(index)}`, { points: line([...stairs(points, "upper"), ...stairs(points, "lower").reverse()]) }),
    ),
    drawn.map((points, index) => {
      const { time, value } = points.at(-1);
      return svg(
        `g.${series(index)}`,
        {},
        svg("title", {}, all[index][0]),
        svg("polyline.curve", { points: line(stairs(points, "value")) }),
        svg("circle.dot", { cx: x(time), cy: y(value), r: 2.5 }),
      );
    }),
  ]);
  // A lone curve is named too, since the threshold may have left out the other groups.
  return h("div.chart", {}, legend(all.map(([name]) => name), () => svg("line.curve", { x2: 24, y1: 5, y2: 5 })), plot);
}
