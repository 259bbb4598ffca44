// A campaign's rounds: their table, and the curves of their metrics.

import { chart } from "../chart.js";
import { exportButton } from "../csv.js";
import { badge, card, empty, h, live } from "../dom.js";
import { bytes, count, duration, figure, plural, words } from "../format.js";
import { table } from "../table.js";

const TONES = { published: "good", void: "bad" };
const MAX_NAMED_TENSORS = 3;

export const elapsed = (round) => round.ended_at && new Date(round.ended_at) - new Date(round.opened_at);
const isSum = (round) => round.kind === "sum";
/** A `sum` round's outcome is an evaluation's, which publishes no model and is not the trainers'. */
const trained = (round) => (isSum(round) ? null : round.outcome);
const uploaded = (round) => (isSum(round) ? 0 : round.upload_bytes * round.participation.uploaded);
const metricNames = (rounds) => [...new Set(rounds.flatMap((it) => Object.keys(trained(it)?.metrics ?? {})))].sort();
const metric = (round, name) => (Object.hasOwn(trained(round)?.metrics ?? {}, name) ? round.outcome.metrics[name] : null);

/** Why a round was void, or what was amiss with a published one. */
function notes({ kind, void: cause, outcome }, most = MAX_NAMED_TENSORS) {
  if (kind === "probe") return [`A probe for a broken client: ${cause?.detail ?? "its zeros added up"}.`];
  if (cause) return [`${words(cause.reason)}: ${cause.detail}.`];
  const clipped = Object.entries(outcome?.clipped ?? {}).map(([name, n]) => `${name} (${plural(n, "client")})`);
  const more = clipped.length > most ? ` and ${count(clipped.length - most)} more` : "";
  return [
    clipped.length && `Clipped, for changes beyond the range: ${clipped.slice(0, most).join(", ")}${more}.`,
    outcome?.clipping && `Clip ${figure(outcome.clipping.clip)}, over about ${plural(Math.round(outcome.clipping.units), "unit")}.`,
    outcome?.clipping && outcome.noise && `Noise: ${Object.entries(outcome.noise).map(([name, it]) => `${name} ± ${figure(it)}`).join(", ")}.`,
    outcome?.unchanged && "No client changed the model.",
    outcome?.withheld && `Withheld, since too few clients may have reported them: ${outcome.withheld.join(", ")}.`,
    outcome?.unscored && `Not scored: ${outcome.unscored}.`,
  ].filter(Boolean);
}

function sumParticipation({ status, participation: it }) {
  if (!it.answered && status !== "void") return `${count(it.roster)} asked`;
  const title = `${it.roster} asked, ${it.answered} answered, ${it.sealed} sealed`;
  return h("span", { title }, `${count(it.sealed)} of ${count(it.roster)}`, status === "void" && " sealed");
}

function participation({ status, participation: it }) {
  if (!it.uploaded && status !== "void") return `${count(it.roster)} drawn`;
  const title = `${it.roster} drawn, ${it.uploaded} uploaded, ${it.answered} answered, ${it.sealed} sealed`;
  if (status === "void") return h("span", { title }, `${count(it.uploaded)} of ${count(it.roster)} uploaded`);
  return h("span", { title }, `${count(it.sealed)} of ${count(it.roster)}`);
}

const purpose = (round) => (isSum(round) ? `Evaluate version ${round.base_version}` : words(round.kind ?? "train"));

const columns = ({ study, evaluation }) =>
  [
    ["#Round", (it) => count(it.number)],
    evaluation && ["Task", purpose],
    ["Status", (it) => badge(words(it.status), TONES[it.status] ?? "done")],
    [study ? "Sites" : "Clients", (it) => (isSum(it) ? sumParticipation(it) : participation(it))],
    !study && ["#Uploaded", (it) => (uploaded(it) ? bytes(uploaded(it)) : "–")],
    ["#Time", (it) => (it.ended_at ? duration(elapsed(it)) : "–")],
    !study && ["#Model", (it) => trained(it)?.model_version ?? "–"],
    ["Notes", (it) => h("span.prose", {}, notes(it).join(" "))],
  ].filter(Boolean);

const exported = (rounds) => [
  ["round", (it) => it.number],
  ["status", (it) => it.status],
  ["opened_at", (it) => it.opened_at],
  ["seconds", (it) => it.ended_at && elapsed(it) / 1000],
  ...["roster", "uploaded", "answered", "sealed"].map((name) => [name, (it) => it.participation[name]]),
  ["uploaded_bytes", uploaded],
  ["model_version", (it) => trained(it)?.model_version],
  ["notes", (it) => notes(it, Infinity).join(" ")],
  ...metricNames(rounds).map((name) => [name, (it) => metric(it, name)]),
  // It comes last, and only where it is needed, so that the other columns keep their places.
  ...(rounds.some(isSum) ? [["kind", (it) => it.kind]] : []),
];

function curves(series, isMeasured, isSecondary) {
  if (series.length) return h(isSecondary ? "div.charts.even" : "div.charts", {}, series.map(([name, points]) => chart(name, points)));
  return isMeasured
    ? empty("No metrics yet", "Each curve starts with the first round in which its clients report it.")
    : empty("No metrics", "This campaign names none. Clients' metrics come back only as masked means.");
}

export function rounds(feed, campaign) {
  const { spec } = campaign();
  const opening = spec.study ? "Each question of the analyst's takes one." : "The first opens once the campaign runs and enough clients are online.";
  const nothing = () => empty("No rounds yet", opening);
  const [list, plots] = [table("Rounds", feed, columns(spec), { nothing, step: spec.study ? 5 : 10 }), h("div", {})];
  const isMeasured = spec.metrics.length > 0 || Boolean(spec.scorer);
  const hasCurves = !spec.study && (isMeasured || !spec.evaluation);
  const draw = live(plots, curves);
  const save = exportButton(() => `${campaign().spec.name}-rounds.csv`, feed.path, exported);
  return {
    element: [hasCurves && card(spec.evaluation ? "Training metrics" : "Metrics", plots), card("Rounds", list.element, save)],
    update() {
      const points = (name) =>
        feed.items.map((it) => [it.number, metric(it, name)]).filter(([, value]) => value !== null).reverse();
      draw(metricNames(feed.items).map((name) => [name, points(name)]), isMeasured, Boolean(spec.evaluation));
      list.update();
    },
  };
}
