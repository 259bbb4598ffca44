// One metric's curve, by round or by version.

import { h, svg } from "./dom.js";
import { count, exact, figure, words } from "./format.js";
import { axis, caption, frame, ticks } from "./plots/axes.js";

/** More dots than this would hide the line. */
const MAX_DOTS = 60;

/** `points` are pairs of a round or a version and a value, oldest first. */
export function chart(name, points, unit = "round") {
  const values = points.map(([, value]) => value);
  const [[first], [last, latest]] = [points[0], points.at(-1)];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  // A finer step than the marks can show would draw a sum's noise as a trend.
  const finest = 10 ** (Math.floor(Math.log10(Math.max(-low, high))) - 3);
  const up = axis(ticks(low, high, finest));
  const marks = ticks(first, last, 1).filter((mark) => first <= mark && mark <= last);
  const across = { marks: first === last ? [first] : marks, low: first, high: last, format: count, title: words(unit) };
  const summary = `${name} goes from ${figure(values[0])} in ${unit} ${first} to ${figure(latest)} in ${unit} ${last}`;

  return h(
    "figure.chart",
    {},
    caption(name, exact(latest)),
    frame({ summary, height: 188, across, up }, ({ x, y, line }) => [
      svg("polygon.area", { points: line([[first, up.low], ...points, [last, up.low]]) }),
      svg("polyline.curve", { points: line(points) }),
      points.map(([at, value]) =>
        svg(
          points.length > MAX_DOTS ? "circle.dot.unseen" : "circle.dot",
          { cx: x(at), cy: y(value), r: 2.5 },
          svg("title", {}, `${words(unit)} ${at}: ${exact(value)}`),
        ),
      ),
    ]),
  );
}
