// Single sign-on: leaving for the tenant's identity provider, and coming back from it.

import { Problem, send, session } from "./api.js";

/** The sign-on that this tab has started. No other tab or browser can complete it. */
const STARTED = "keyfold-sign-on";
const LAST_TENANT = "keyfold-tenant";

const here = () => location.origin + location.pathname;

export const lastTenant = () => localStorage.getItem(LAST_TENANT);

export async function leaveForProvider(tenant) {
  const reply = await send("POST", "sign-ons", { json: { tenant, return_url: here() } });
  const { authorization_url, ticket } = await reply.json();
  sessionStorage.setItem(STARTED, JSON.stringify({ ticket, hash: location.hash }));
  localStorage.setItem(LAST_TENANT, tenant);
  location.assign(authorization_url);
}

export const isProvidersAnswer = () => new URLSearchParams(location.search).has("state");

export async function returnFromProvider() {
  const [response_url, started] = [location.href, JSON.parse(sessionStorage.getItem(STARTED))];
  sessionStorage.removeItem(STARTED);
  // This keeps the code out of the history, and goes back to the view that was asked for.
  history.replaceState(null, "", here() + (started?.hash ?? ""));
  if (!started) throw new Problem({ detail: "this sign-on was not started in this tab: start again", status: 401 });
  const reply = await send("POST", "sign-on-completions", { json: { ticket: started.ticket, response_url } });
  const { secret, name } = await reply.json();
  await session.signIn(secret);
  session.person = name;
}
