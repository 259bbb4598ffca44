import { session } from "../api.js";
import { field, form } from "../dialog.js";
import { h } from "../dom.js";
import { lastTenant, leaveForProvider } from "../sign-on.js";

/** Marks a failure as the fault of one input. */
const blame = (field) => (error) => {
  throw Object.assign(error, { field });
};

function withCredential(then, autofocus) {
  const hint = ["An administrator's or a viewer's. Make one with ", h("code", {}, "keyfold credential create NAME"), "."];
  const input = { name: "credential", type: "password", required: true, autofocus, autocomplete: "current-password", hint };
  // Password managers file a secret under a name.
  const user = h("input", { autocomplete: "username", value: "keyfold", hidden: true });
  return form([user, field("Credential", input)], h("button.primary", {}, "Sign in"), async ({ credential }) => {
    await session.signIn(credential.value).catch(blame("credential"));
    then();
  });
}

function withProvider(value) {
  const hint = "Its name on this deployment, if it has set up single sign-on.";
  const input = { name: "tenant", required: true, autofocus: Boolean(value), autocapitalize: "none", value, hint };
  const submit = ({ tenant }, report) => {
    report("Asking the identity provider…");
    return leaveForProvider(tenant.value.trim()).catch(blame("tenant"));
  };
  return form([h("h2", {}, "Or with single sign-on"), field("Organisation", input)], h("button.plain", {}, "Continue"), submit);
}

export function signIn(notice, then) {
  const tenant = lastTenant();
  return h(
    "section.card.sign-in",
    {},
    h("h1", {}, "Sign in"),
    h("p.note", {}, "Train one model together, while nobody sees any one client's update."),
    notice && h("p.alert", { role: "alert" }, `${notice}.`),
    withCredential(then, !tenant),
    withProvider(tenant),
  );
}
