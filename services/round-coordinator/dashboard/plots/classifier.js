// A classifier's ROC curve and calibration curve. Each is read against the diagonal.

import { h, svg } from "../dom.js";
import { figure, plural } from "../format.js";
import { axis, caption, frame } from "./axes.js";

const MARKS = [0, 0.25, 0.5, 0.75, 1];

const square = (summary, across, up, draw) =>
  frame({ summary, height: 340, across: axis(MARKS, across), up: axis(MARKS, up) }, (scales) => [
    svg("polyline.guide", { points: scales.line([[0, 0], [1, 1]]) }),
    draw(scales),
  ]);

export function roc(points, auc) {
  const area = auc !== undefined && `AUC ${figure(auc)}`;
  return h(
    "figure.chart",
    {},
    caption("ROC curve", area),
    square(area ? `ROC curve, with ${area}` : "ROC curve", "False positive rate", "True positive rate", ({ line }) => [
      svg("polygon.area", { points: line([...points, [1, 0]]) }),
      svg("polyline.curve", { points: line(points) }),
    ]),
  );
}

export function calibration(bins, error) {
  const describe = (bin) => `${plural(bin.rows, "row")} with a mean score of ${figure(bin.score)} and a frequency of ${figure(bin.frequency)}`;
  const most = Math.max(...bins.map((bin) => bin.rows));
  return h(
    "figure.chart",
    {},
    caption("Calibration curve", error !== undefined && `Error ${figure(error)}`),
    square(`Calibration curve: ${bins.map(describe).join("; ")}`, "Mean score", "Observed frequency", ({ x, y, line }) => [
      svg("polyline.curve", { points: line(bins.map((bin) => [bin.score, bin.frequency])) }),
      // A bin with few rows strays by chance, so its dot is smaller.
      bins.map((bin) =>
        svg("circle.dot", { cx: x(bin.score), cy: y(bin.frequency), r: 2 + 4 * Math.sqrt(bin.rows / most) }, svg("title", {}, describe(bin))),
      ),
    ]),
  );
}
