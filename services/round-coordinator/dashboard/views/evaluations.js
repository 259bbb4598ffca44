// A campaign's evaluations: each metric by version, and one version in full.

import { Feed } from "../api.js";
import { chart } from "../chart.js";
import { exportButton } from "../csv.js";
import { card, empty, h, live, pairs } from "../dom.js";
import { count, exact, figure } from "../format.js";
import { caption } from "../plots/axes.js";
import { heatmap } from "../plots/cells.js";
import { calibration, roc } from "../plots/classifier.js";

/** The curves start with this many of the latest evaluations. */
const CHARTED = 500;

const metricNames = (all) => [...new Set(all.flatMap((it) => Object.keys(it.metrics)))].sort();
const metric = ({ metrics }, name) => (Object.hasOwn(metrics, name) ? metrics[name] : null);

const exported = (all) => [
  ...["model_version", "round", "created_at", "sites", "rows"].map((name) => [name, (it) => it[name]]),
  ...metricNames(all).map((name) => [name, (it) => metric(it, name)]),
];

function confusion(matrix) {
  const table = { columns: ["Label", ...matrix.map((_, index) => String(index))], rows: matrix.map((row, label) => [label, ...row]) };
  return h(
    matrix.length > 4 ? "figure.confusion.wide" : "figure.confusion",
    {},
    caption("Confusion matrix"),
    h("p.note", {}, "Each column is a predicted class."),
    heatmap("Confusion matrix", table),
  );
}

function details(it) {
  const plots = [
    it.roc.length > 0 && roc(it.roc, it.metrics.auc),
    it.calibration.length > 0 && calibration(it.calibration, it.metrics.calibration),
    it.confusion_matrix.length > 0 && confusion(it.confusion_matrix),
  ];
  return [
    pairs("dl.terms.figures", [
      ["Test rows", count(it.rows)],
      ["Sites", count(it.sites)],
      ...Object.entries(it.metrics).map(([name, value]) => [name, it.noise ? `${exact(value)} ± ${figure(it.noise[name])}` : exact(value)]),
    ]),
    it.noise && h("p.note", {}, "After each ± is one standard deviation of the noise. The number of rows has noise too."),
    plots.some(Boolean) && h("div.charts", {}, plots),
  ];
}

function curves(series, isEvaluated) {
  if (series.length) return h("div.charts.even", {}, series.map(([name, points]) => chart(name, points, "version")));
  return isEvaluated
    ? empty("No curves", "No evaluation has given a single number.")
    : empty("No evaluations yet", "Each one measures a version of the model on all the sites' test rows.");
}

export function evaluations(path, campaign) {
  const feed = new Feed(`${path}/evaluations`, "model_version", CHARTED);
  const [plots, one, title] = [h("div", {}), h("div", {}), h("span", {})];
  const choice = h("select", { "aria-label": "Evaluated version", onchange: update });
  const chosenCard = card(title, one, choice);
  const show = {
    curves: live(plots, curves),
    details: live(one, details),
    options: live(choice, (versions) => [h("option", { value: "" }, "Latest"), versions.map((value) => h("option", { value }, `Version ${value}`))]),
  };
  let seen;

  function update() {
    const { items } = feed;
    const points = (name) => items.map((it) => [it.model_version, metric(it, name)]).filter(([, value]) => value !== null).reverse();
    show.curves(metricNames(items).map((name) => [name, points(name)]), items.length > 0);
    chosenCard.hidden = items.length === 0;
    if (chosenCard.hidden) return;
    const chosen = items.find((it) => String(it.model_version) === choice.value);
    show.options(items.map((it) => it.model_version));
    choice.value = chosen?.model_version ?? "";
    title.textContent = `Evaluation of version ${(chosen ?? items[0]).model_version}`;
    show.details(chosen ?? items[0]);
  }

  const save = exportButton(() => `${campaign().spec.name}-evaluations.csv`, feed.path, exported, "the evaluations");
  return {
    element: [card("Evaluations", plots, save), chosenCard],
    /** Evaluations are large, and only a `sum` round adds one. */
    async refresh(rounds) {
      const last = rounds.find((it) => it.kind === "sum" && it.outcome)?.number ?? null;
      if (last === seen) return;
      await feed.refresh();
      seen = last;
      update();
    },
  };
}
