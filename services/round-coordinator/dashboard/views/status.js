// What a campaign is doing, or waiting for.

import { badge, h } from "../dom.js";
import { count, plural, time, words } from "../format.js";

const TONES = { running: "good", paused: "warn", completed: "done" };
const STEPS = [
  ["upload", "Train", "train and upload"],
  ["roll-call", "Roll call", "answer the roll call"],
  ["seal", "Seal", "seal their keys"],
  ["response", "Response", "answer the challenge"],
  ["sum", "Sum"],
];
const COMPLETIONS = {
  rounds: "It has published all its rounds.",
  target: "Its metric has reached the target.",
  plateau: "Its metric has stopped improving.",
  attempts: "Too few sites have attempts left.",
};

export const stateBadge = ({ state }) => badge(words(state), TONES[state] ?? "idle");

/** A headline, and what lies behind it. */
function explain({ state, spec, progress, model_version: version }, { online, quorum, waiting_for: wait, phase }, round) {
  const onlyEvaluates = spec.privacy && spec.evaluation;
  if (state === "completed") {
    if (onlyEvaluates && !progress.lacks_last_evaluation) return ["Completed", "It has evaluated its model."];
    return [progress.lacks_last_evaluation ? "Completed, without its last evaluation" : "Completed", COMPLETIONS[progress.completion]];
  }
  if (state === "stopped") {
    return ["Stopped", spec.study ? "Its sites have gone home, and its results stay." : "Its clients have gone home, and its models stay."];
  }
  const isSum = round?.kind === "sum";
  const purpose = spec.study ? "It answers a question." : `It evaluates version ${round?.base_version}.`;
  if (phase) {
    const [, , task] = STEPS.find(([name]) => name === phase.phase);
    const tally = `${count(phase.answered)} of ${count(phase.called)} have done so.`;
    return [
      `Round ${phase.round}: waiting for ${spec.study ? "sites" : "clients"} to ${task}`,
      [tally, " The phase closes by ", time(phase.deadline, "medium"), ".", isSum && ` ${purpose}`],
    ];
  }
  if (isSum && wait === "aggregator") return [`Round ${round.number}: adding up the answers`, purpose];
  if (progress.completion && !onlyEvaluates && (wait === "clients" || wait === "coordinator")) {
    return ["Waiting for its last evaluation", [COMPLETIONS[progress.completion], ` Version ${version} has yet to be measured, which needs every site.`]];
  }
  const present = `${count(online)} ${online === 1 ? "is" : "are"} online`;
  const needed = plural(quorum ?? spec.min_roster ?? spec.min_cohort, "client");
  const needsAll = (spec.study || onlyEvaluates) && !(spec.privacy && spec.min_roster && !spec.sites);
  const reasons = {
    initial_model: ["Waiting for its initial model", "Upload a safetensors file, and then start it."],
    start: [state === "paused" ? "Paused" : "Waiting to be started", "No round opens until an administrator starts it."],
    clients: needsAll
      ? ["Waiting for sites", `${spec.study ? "A question" : "The evaluation"} needs every site, and ${present}.`]
      : ["Waiting for clients", `A round needs ${needed}, and ${present}.`],
    question: ["Waiting for a question", "The next round opens when the analyst asks one."],
    quota: ["Waiting for room", "The next round would pass the tenant's quota of stored bytes. Delete models, or ask the operator for more."],
    aggregator: round
      ? [`Round ${round.number}: adding up the updates`, "An aggregator then publishes the next model."]
      : ["Waiting for an aggregator", "One has to make the campaign's key. If this lasts, tell the operator."],
  };
  return reasons[wait] ?? ["Waiting for the coordinator", "The next step is about to begin."];
}

function absence({ client, name, reason, detail, since }) {
  const cause = reason === "refused" ? `it refuses: ${detail}` : detail;
  return h("li", {}, h("strong", {}, name ?? client ?? "A client"), `: ${cause}`, since && [" (since ", time(since, "medium"), ")"]);
}

/** `round` is the one under way, if any. */
export function status(campaign, activity, round) {
  const [headline, detail] = explain(campaign, activity, round);
  const now = activity.phase?.phase ?? (round?.status === "aggregating" && "sum");
  // A `sum` round has no upload, and no other kind follows the end of training.
  const isSum = round ? round.kind === "sum" : campaign.spec.study || campaign.progress.completion;
  const steps = isSum ? STEPS.slice(1) : STEPS;
  const reached = steps.findIndex(([name]) => name === now);
  const step = ([, label], index) => {
    const share = index === reached && activity.phase ? activity.phase.answered / activity.phase.called : 0;
    const bar = h("progress", { value: index < reached ? 1 : share, "aria-hidden": "true" });
    return h("li", { "aria-current": index === reached && "step" }, bar, label);
  };
  return [
    h("h2", {}, headline),
    h("p.note", {}, detail),
    activity.absent.length > 0 && h("ul.absent", { "aria-label": "Absent clients", tabindex: 0, "data-key": "absent" }, activity.absent.map(absence)),
    activity.warnings.map((warning) => h("p.alert.warn", {}, warning)),
    activity.waiting_for && h("ol.steps", { "aria-label": "A round's phases" }, steps.map(step)),
    campaign.spec.scheme && h("p.alert", {}, `Anyone can read an upload under ${campaign.spec.scheme}.`),
  ];
}
