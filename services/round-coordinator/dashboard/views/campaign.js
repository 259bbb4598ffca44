import { Feed, call, get, session } from "../api.js";
import { ask, confirm, field } from "../dialog.js";
import { button, card, h, live, pairs, toast } from "../dom.js";
import { count, duration } from "../format.js";
import { evaluations } from "./evaluations.js";
import { invite } from "./invite.js";
import { modelField, models, uploadModel } from "./models.js";
import { privacy } from "./privacy.js";
import { results } from "./results.js";
import { elapsed, rounds } from "./rounds.js";
import { stateBadge, status } from "./status.js";
import { declaration, terms } from "./terms.js";

/** The curves start with this many of the latest rounds. */
const CHARTED_ROUNDS = 500;

function tiles({ model_version: version, progress, spec }, online, last) {
  const took = ["Last round took", last ? duration(elapsed(last)) : "–"];
  if (spec.study) {
    const columns = Array.isArray(spec.study.columns) ? count(spec.study.columns.length) : "–";
    return pairs("dl.tiles", [["Sites online", count(online)], ["Columns", columns], ["Rounds so far", count(last?.number ?? 0)], took]);
  }
  // An early stop ends the training with rounds to spare.
  const left = progress.completion ? 0 : progress.rounds_left;
  return pairs("dl.tiles", [
    ["Clients online", count(online)],
    ["Model version", version ?? "–"],
    ["Rounds left", left === null ? "No limit" : count(left)],
    took,
  ]);
}

/** The buttons that an administrator has in this state. `current` gives the campaign as it now is. */
function controls(state, canRun, current, refresh) {
  const { id, spec } = current();
  const change = (verb, news, json) => async () => {
    await call("POST", `campaigns/${id}/${verb}`, { json });
    toast(news);
    await refresh();
  };
  const loss = spec.study
    ? "Its waiting questions will fail, and its sites will go home. Its results stay."
    : "Its open round will be void, and its clients will go home. Its models stay.";
  const stop = () => confirm(`Stop ${spec.name}?`, loss, "Stop", change("stop", "Stopped"));
  const resume = () => {
    if (spec.study) return change("resume", "Resumed. Sites that went home must be started again", { model_version: 0, rounds: null })();
    const input = field("More rounds", { name: "rounds", type: "number", min: 1, hint: "Leave it empty for no limit. Clients that went home must be started again." });
    ask(`Resume ${spec.name}`, input, { verb: "Resume" }, ({ rounds }) =>
      change("resume", "Resumed", { model_version: current().model_version, rounds: rounds.valueAsNumber || null })(),
    );
  };
  const upload = () =>
    ask("Upload the initial model", modelField(), { verb: "Upload" }, ({ model }, report) =>
      uploadModel(id, model.files[0], report).then(refresh),
    );

  const main = (label, action) => button(label, action, { key: "state" });
  if (state === "stopped" || state === "completed") return canRun && main("Resume", resume);
  return [
    button(spec.study ? "Invite sites" : "Invite clients", () => invite([current()]), { kind: "primary" }),
    !canRun && main("Upload model", upload),
    canRun && state !== "running" && main("Start", change("start", "Started")),
    state === "running" && main("Pause", change("pause", "Paused. The open round will finish")),
    button("Stop", stop),
  ];
}

/** The cards between the overview and the terms. A part may fetch in `refresh`, and draw in `update`. */
function parts(path, history, current) {
  const { study, evaluation } = current().spec;
  if (study) return [results(path, current), { element: declaration(study) }, rounds(history, current)];
  return [evaluation && evaluations(path, current), rounds(history, current), models(path, current)];
}

export function campaign(id) {
  const path = `campaigns/${id}`;
  let latest, latestActivity, lists;
  const current = () => latest;
  const history = new Feed(`${path}/rounds`, "number", CHARTED_ROUNDS);

  const [name, state, actions] = [h("h1", { tabindex: -1 }), h("span", { role: "status" }), h("div.actions", {})];
  const [now, figures, fixed] = [h("section.card.now", {}), h("div", {}), h("div", {})];
  const show = {
    name: live(name, (text) => text),
    state: live(state, stateBadge),
    actions: live(actions, (...given) => session.isAdmin && controls(...given, current, refresh)),
    now: live(now, status),
    figures: live(figures, tiles),
    terms: live(fixed, terms),
  };

  async function refresh() {
    const [fresh, activity] = await Promise.all([get(path), get(`${path}/activity`), history.refresh()]);
    [latest, latestActivity] = [fresh, activity];
    lists ??= [fresh.spec.privacy && privacy(current, () => latestActivity), ...parts(path, history, current)].filter(Boolean);
    await Promise.all(lists.map((list) => list.refresh?.(history.items)));
    show.name(fresh.spec.name);
    show.state({ state: fresh.state });
    show.actions(fresh.state, fresh.model_version !== null || Boolean(fresh.spec.study));
    show.now(fresh, activity, history.items.find((round) => !round.ended_at));
    show.figures(fresh, activity.online, history.items.find((round) => round.ended_at));
    show.terms({ id, spec: fresh.spec, retention: fresh.retention, best: fresh.progress.best });
    for (const list of lists) list.update?.();
  }

  return {
    title: () => latest.spec.name,
    interval: 1000,
    get element() {
      return [
        h("div.heading", {}, h("div.title", {}, name, state), actions),
        h("div.overview", {}, now, figures),
        lists.map((list) => list.element),
        card("Terms", fixed),
      ];
    },
    refresh,
  };
}
