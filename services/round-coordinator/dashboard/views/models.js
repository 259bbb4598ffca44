// Models, on their way to and from a campaign.

import { Feed, call, persist, request, session } from "../api.js";
import { digest, hashPart } from "../blake3.js";
import { field } from "../dialog.js";
import { button, card, empty, h, saveFile } from "../dom.js";
import { bytes, time } from "../format.js";
import { table } from "../table.js";

const PART_BYTES = 8 << 20;
/** The server may take minutes to put a large model together, and has each repeat wait its turn. */
const ASSEMBLY_TRIES = 60;

export const modelField = () =>
  field("Initial model", { name: "model", type: "file", required: true, hint: "A safetensors file, as keyfold.save writes." });

export async function uploadModel(id, file, report) {
  const put = (path, options, tries) =>
    persist(() => call("PUT", `campaigns/${id}/initial-model${path}`, { ...options, patient: true }), tries).catch(
      (error) => Promise.reject(Object.assign(error, { field: "model" })),
    );
  if (file.size <= PART_BYTES) return put("", { body: file });

  const parts = [];
  for (let start = 0; start < file.size; start += PART_BYTES) {
    report(`Uploading: ${bytes(start)} of ${bytes(file.size)}`);
    const body = new Uint8Array(await file.slice(start, start + PART_BYTES).arrayBuffer());
    const sent = put(`/parts/${parts.length}`, { body });
    parts.push(hashPart(body, start));
    await sent;
  }
  report("Checking the model");
  return put("/assembly", { json: { parts: parts.length, digest: digest(parts) } }, ASSEMBLY_TRIES);
}

async function download({ id, spec }, version) {
  const reply = await request("GET", `campaigns/${id}/models/${version}/file`, { patient: true });
  const blob = await reply.blob().catch(() => {
    throw new Error("The download broke off. `keyfold model download` can resume one");
  });
  saveFile(`${spec.name}-v${version}.safetensors`, blob);
}

function origin({ round, copy_of: source }) {
  if (source !== null) return `A copy of version ${source}`;
  return round === null ? "The initial model" : `Round ${round}`;
}

export function models(path, campaign) {
  const feed = new Feed(`${path}/models`, "version");
  let seen;
  const fetcher = ({ version }) =>
    button("Download", () => download(campaign(), version), { key: `model-${version}`, name: `Download version ${version}` });
  const columns = [
    ["#Version", (it) => it.version],
    ["From", origin],
    ["#Size", (it) => bytes(it.bytes)],
    ["BLAKE3", (it) => h("code", { title: it.digest }, it.digest.slice(0, 12))],
    ["Created", (it) => time(it.created_at)],
    ...(session.isAdmin ? [["#File", fetcher]] : []),
  ];
  const nothing = () => empty("No model yet", "The initial model is version 0, and each published round adds one.");
  const list = table("Models", feed, columns, { nothing, step: 5 });
  async function refresh() {
    const version = campaign().model_version;
    if (version !== seen) await feed.refresh(true);
    seen = version;
  }
  return { element: card("Models", list.element), refresh, update: list.update };
}
