import { Feed } from "../api.js";
import { exportButton } from "../csv.js";
import { empty, h, heading } from "../dom.js";
import { count, time, words } from "../format.js";
import { table } from "../table.js";

const short = (id) => id && h("code", { title: id }, id.slice(0, 8));

const actor = ({ person, actor, actor_id }) =>
  person ? h("span", { title: `${person.subject} at ${person.issuer}` }, person.name) : [words(actor), " ", short(actor_id)];

const COLUMNS = [
  ["#Number", (it) => count(it.number)],
  ["Time", (it) => time(it.at, "medium")],
  ["Actor", actor],
  ["Action", (it) => it.action],
  ["Subject", (it) => short(it.subject)],
  ["Detail", (it) => h("span.prose", {}, it.detail)],
];

const EXPORTED = [
  ...["number", "at", "actor", "actor_id", "action", "subject", "detail"].map((name) => [name, (it) => it[name]]),
  ...["name", "subject", "issuer"].map((name) => [`person_${name}`, (it) => it.person?.[name]]),
];

export function audit() {
  const feed = new Feed("audit", "number");
  const nothing = () => empty("No entries", "Each change to the tenant's things adds one.");
  const list = table("Audit log", feed, COLUMNS, { nothing });
  return {
    title: () => "Audit log",
    interval: 3000,
    element: [heading("Audit log", exportButton(() => "audit.csv", "audit", () => EXPORTED)), h("section.card", {}, list.element)],
    refresh: () => feed.refresh().then(list.update),
  };
}
