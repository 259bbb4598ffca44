// Making an invitation: one string with the deployment's URL, a campaign and a secret.

import { create } from "../api.js";
import { ask, dialog, field } from "../dialog.js";
import { h } from "../dom.js";

const DAY_MS = 86_400_000;

const url = new URL(".", location).href.replace(/\/$/, "");

/** Every field is ASCII, which is what `btoa` takes. */
function encode({ id, tenant, spec }, secret) {
  // With the tenant, a site keeps one key file, and so one list, for all of that tenant's sums.
  const hasSums = spec.study || spec.evaluation;
  const base64 = btoa(JSON.stringify({ url, campaign: id, secret, tenant: hasSums ? tenant : undefined }));
  return `kfj1_${base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`;
}

function reveal(text, { spec }) {
  const hint = ["Each client sets ", h("code", {}, "KEYFOLD_INVITATION"), " to it. It is a secret, and cannot be shown again."];
  const box = field("Invitation", { tag: "textarea", rows: 6, readonly: true, hint }, text);
  const copied = h("p.note", { role: "status" });
  const copy = async () => {
    box.querySelector("textarea").select();
    // There is no clipboard over plain HTTP, or without the browser's leave.
    const done = await navigator.clipboard?.writeText(text).then(() => true, () => false);
    copied.textContent = done ? "Copied" : "Selected: copy it with your keyboard";
  };
  dialog(`Invitation to ${spec.name}`, (close) => [
    box,
    spec.membership === "listed" && h("p.note", {}, "Once a client has enrolled, add it with ", h("code", {}, "keyfold campaign admit"), "."),
    h("div.buttons", {}, copied, h("button.plain", { onclick: close }, "Done"), h("button.primary", { onclick: copy }, "Copy")),
  ]);
}

/** Asks which of `campaigns` the invitation is for, if there are several. */
export function invite(campaigns) {
  const options = campaigns.map(({ spec }, value) => h("option", { value }, spec.name));
  const { spec } = campaigns[0];
  const content = [
    campaigns.length > 1 && field("Campaign", { name: "campaign", tag: "select" }, options),
    h(
      "div.pair",
      {},
      field("Clients", { name: "uses", type: "number", min: 1, required: true, value: spec.min_roster ?? spec.min_cohort, hint: "How many may enrol with it." }),
      field("Days", { name: "lifetime_ms", type: "number", min: 1, max: 366, required: true, value: 7, hint: "How long it can be used for." }),
    ),
    h("label.check", {}, h("input", { name: "only", type: "checkbox" }), "Keep them out of your other campaigns that have no list"),
  ];
  ask("Invite clients", content, { verb: "Create invitation" }, async ({ campaign, uses, lifetime_ms: days, only }) => {
    const chosen = campaigns[campaign?.value ?? 0];
    const terms = { uses: uses.valueAsNumber, lifetime_ms: days.valueAsNumber * DAY_MS, campaign: only.checked ? chosen.id : undefined };
    const { secret } = await create("invitations", terms, { "keyfold-url": url });
    return () => reveal(encode(chosen, secret), chosen);
  });
}
