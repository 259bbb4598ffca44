import { Feed, session } from "../api.js";
import { exportButton } from "../csv.js";
import { badge, button, empty, h, heading } from "../dom.js";
import { count, figure, time } from "../format.js";
import { table } from "../table.js";
import { createCampaign } from "./create.js";
import { stateBadge } from "./status.js";

const COLUMNS = [
  ["Name", ({ id, spec }) => h("a.name", { href: `#/campaigns/${id}`, "data-key": id }, spec.name)],
  ["State", (it) => [stateBadge(it), it.spec.study && [" ", badge("Study", "idle")]]],
  ["#Model version", (it) => it.model_version ?? "–"],
  ["#Rounds left", ({ progress }) => (progress.rounds_left === null ? "–" : count(progress.rounds_left))],
  ["Best metric", ({ spec, progress: { best } }) => (best ? `${spec.early_stop.metric} ${figure(best.value)}` : "–")],
  ["Created", (it) => time(it.created_at)],
];

const EXPORTED = [
  ["name", (it) => it.spec.name],
  ...["id", "state", "model_version", "created_at"].map((name) => [name, (it) => it[name]]),
];

export function campaigns() {
  const feed = new Feed("campaigns", "id");
  const nothing = () =>
    session.isAdmin
      ? empty("No campaigns yet", "Create one from an untrained model, and then invite its clients.")
      : empty("No campaigns yet", "They will appear here once an administrator creates them.");
  const list = table("Campaigns", feed, COLUMNS, { nothing });
  const actions = [
    exportButton(() => "campaigns.csv", "campaigns", () => EXPORTED),
    session.isAdmin && button("New campaign", createCampaign, { kind: "primary" }),
  ];
  return {
    title: () => "Campaigns",
    interval: 3000,
    element: [heading("Campaigns", actions), h("section.card", {}, list.element)],
    refresh: () => feed.refresh(true).then(list.update),
  };
}
