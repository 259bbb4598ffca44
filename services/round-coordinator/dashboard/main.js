// The shell: signing in, choosing a view by the address, and keeping that view fresh.
//
// A view is { title(), element, refresh(), interval }. It is shown once it has first refreshed.

import { call, get, isPassing, session } from "./api.js";
import { badge, button, empty, h, heading, toast } from "./dom.js";
import { isProvidersAnswer, returnFromProvider } from "./sign-on.js";
import { topBar } from "./theme.js";
import { audit } from "./views/audit.js";
import { campaign } from "./views/campaign.js";
import { campaigns } from "./views/campaigns.js";
import { clients } from "./views/clients.js";
import { signIn } from "./views/sign-in.js";

const SECTIONS = [["#/", "Campaigns"], ["#/clients", "Clients"], ["#/audit", "Audit log"]];
const RETRY_MS = 2000;

const shell = h("div", {});
document.body.prepend(shell);
/** Counts the views shown, so that one that has been left stops refreshing. */
let visit = 0;
let tenant = null;

function choose(hash) {
  const id = hash.match(/^#\/campaigns\/([0-9a-f-]{36})$/)?.[1];
  if (id) return campaign(id);
  return ({ "#/clients": clients, "#/audit": audit }[hash] ?? campaigns)();
}

async function signOut() {
  const warn = (error) => error.status === 401 || toast(`${error.message}, so your sign-in was ended only in this tab.`, "bad");
  if (session.person) await call("POST", "sign-outs").catch(warn);
  session.signOut();
}

function bar() {
  const section = SECTIONS.some(([href]) => href === location.hash) ? location.hash : "#/";
  const link = ([href, label]) => h("a", { href, "aria-current": href === section && "page" }, label);
  return topBar(
    "#/",
    [...SECTIONS.map(link), h("a", { href: "docs" }, "API")],
    tenant && h("span.tenant", {}, session.person ? `${session.person} · ${tenant.name}` : tenant.name),
    tenant && !session.isAdmin && badge("Viewer", "idle"),
    button("Sign out", signOut, { kind: "quiet" }),
  );
}

function present(title, header, ...content) {
  document.title = `${title} · Keyfold`;
  shell.replaceChildren(header, h("main", {}, content));
  scrollTo(0, 0);
  shell.querySelector("main [autofocus], h1")?.focus({ preventScroll: true });
}

function presentFailure(error) {
  const [title, action] = isPassing(error)
    ? ["Trying again", button("Try now", show)]
    : ["That did not work", h("a", { href: "#/" }, "Back to the campaigns")];
  const name = error.status === 404 ? "Not found" : "No connection";
  present(name, bar(), heading(name), h("section.card", {}, empty(title, `${error.message}.`, action)));
}

async function show(notice) {
  const own = ++visit;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  if (!session.exists) {
    tenant = null;
    return present("Sign in", topBar("#/", []), signIn(notice, show));
  }

  const banner = h("p.alert", { role: "alert", hidden: true });
  let [view, state] = [null, "loading"];
  while (own === visit) {
    try {
      if (!document.hidden || state === "loading") {
        await session.token();
        tenant ??= await get(`tenants/${session.grant.tenant}`);
        view ??= choose(location.hash);
        await view.refresh();
        if (own !== visit) return;
        if (state !== "shown") present(view.title(), bar(), banner, view.element);
        [state, banner.hidden] = ["shown", true];
      }
    } catch (error) {
      if (own !== visit) return;
      if (!isPassing(error)) return presentFailure(error);
      if (state === "loading") presentFailure(error);
      if (state !== "shown") state = "failed";
      banner.textContent = `${error.message}. What you see may be out of date.`;
      banner.hidden = false;
    }
    await new Promise((resume) => setTimeout(resume, banner.hidden ? view.interval : RETRY_MS));
  }
}

session.onEnd = (reason) => show(reason && `You were signed out. ${reason}`);
addEventListener("hashchange", () => show());
if (isProvidersAnswer()) {
  present("Sign in", topBar("#/", []), h("p.note", { role: "status" }, "Signing you in…"));
  returnFromProvider().then(
    () => show(),
    (error) => {
      if (session.exists) toast(error.message, "bad");
      show(error.message);
    },
  );
} else {
  show();
}
