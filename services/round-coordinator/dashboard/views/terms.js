// What a campaign's tenant has decided: its terms, and a study's columns.

import { card, h, pairs } from "../dom.js";
import { count, duration, figure, plural } from "../format.js";
import { cells } from "../plots/cells.js";

function bestRound({ value, model_version: published, measured_version: measured }) {
  const origin = measured === published ? "scored on" : "reported by clients that were given";
  const result = measured === published ? "" : `. Their training made version ${published}`;
  return `${figure(value)}, ${origin} version ${measured}${result}`;
}

function training({ spec, retention, best }) {
  const { early_stop: stop, evaluation } = spec;
  return [
    ["Roster", `${count(spec.min_roster ?? spec.min_cohort)} to ${count(spec.max_roster)}`],
    ["Weighting", spec.weighting],
    ["Server optimiser", spec.optimiser.name],
    ["Precision", `${spec.precision} bits`],
    ["Time to train", duration(spec.timeouts.upload_ms)],
    spec.privacy && ["Clip", `${figure(spec.privacy.clip)}${spec.privacy.clip_quantile ? " at first" : ""}`],
    spec.privacy?.sample_rate < 1 && ["Sample rate", figure(spec.privacy.sample_rate)],
    evaluation && !spec.privacy && ["Evaluates", evaluation.every === 1 ? "every version" : `every ${count(evaluation.every)} versions, and the last`],
    ["Early stop", stop ? `${stop.goal} ${stop.metric}` : "none"],
    best && ["Best so far", bestRound(best)],
    ["Models kept", retention.keep_models ?? "all"],
    ["Final model", (spec.share_final_model ?? spec.protocol >= 2) ? "shared with the clients" : "not shared"],
    ["Trainers' settings", h("code", {}, JSON.stringify(spec.settings))],
  ];
}

export function terms(campaign) {
  const { id, spec } = campaign;
  const threshold = spec.study?.min_cell;
  const rows = [
    ["Minimum cohort", plural(spec.min_cohort, spec.study ? "site" : "client")],
    ["Colluders withstood", count(spec.colluders)],
    ["Membership", spec.membership],
    spec.sites && ["Sites", count(spec.sites)],
    Number.isInteger(threshold) && ["Threshold", plural(threshold, "row")],
    ...(spec.study ? [] : training(campaign)),
    ["Protocol", `version ${spec.protocol ?? 1}`],
    ["Id", h("code", {}, id)],
  ];
  return pairs("dl.terms", rows.filter(Boolean));
}

/** `keyfold.stats` declares columns. The services let a study be any other object too. */
export function declaration(study) {
  const text = (value) => (typeof value === "string" ? value : (JSON.stringify(value) ?? "–"));
  const isColumn = (it) => typeof it?.name === "string" && typeof it.type === "string";
  if (!Array.isArray(study.columns) || !study.columns.length || !study.columns.every(isColumn)) {
    return card("Declaration", h("p.declaration", {}, h("code", {}, JSON.stringify(study))));
  }
  const allowed = ({ values, min, max }) => (Array.isArray(values) ? values.map(text).join(", ") : `${text(min)} to ${text(max)}`);
  const rows = study.columns.map((it) => [it.name, it.type, allowed(it)]);
  return card("Declared columns", cells("Declared columns", { columns: ["Name", "Type", "Values"], rows }));
}
